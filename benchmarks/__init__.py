"""Speed and memory beside other tools. docs/performance.md has the method and the figures."""
