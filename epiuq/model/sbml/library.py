"""libSBML, which is an optional dependency."""

from epiuq.errors import EpiuqError

try:
    import libsbml as libsbml
except ImportError:
    raise EpiuqError("SBML needs an extra. Install it: pip install 'epiuq[sbml]'.") from None
