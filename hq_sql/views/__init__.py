"""Ways to show sketches. Nothing here opens users' files or changes a sketch, and users' text stays text.

`plot` and `bands` draw with Matplotlib, on `axes`. The report and the notebook's picture need no library:
`curves` works out their shapes, `notebook` writes SVG, and `page` joins report.html, report.css and report.js
with the data. Start with `curves`. `distribution` is a sketch as SciPy sees it.
"""
