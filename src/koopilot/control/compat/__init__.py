"""What the controller files of earlier releases need, and new ones do not."""
