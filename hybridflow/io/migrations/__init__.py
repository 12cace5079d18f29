"""All that the files of earlier releases need."""
