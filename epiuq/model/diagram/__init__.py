"""The flow diagram: its boxes, their layout and the drawing."""
