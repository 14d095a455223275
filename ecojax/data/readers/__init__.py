"""From a file or a frame to `Captures` or `Surveys`, and the checks of that reading."""
