"""Models of detections or counts at sites."""
