"""Recording a good log: an input sequence that adapts to the plant as it answers."""
