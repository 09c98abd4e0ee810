"""The codes, names and colours of the classes in a segmentation's label image."""

NOISE, POSITIVE, NEGATIVE = 1, 2, 3
#: For each code, the class's name, and the red, green, blue and opacity that a viewer gives it.
CLASSES = {
    0: ("not fitted", (1.0, 1.0, 1.0, 0.0)),
    NOISE: ("noise", (0.8, 0.8, 0.8, 1.0)),
    POSITIVE: ("positive", (0.835, 0.369, 0.0, 1.0)),
    NEGATIVE: ("negative", (0.0, 0.447, 0.698, 1.0)),
}
