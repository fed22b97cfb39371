"""The Ray cluster: joining or starting one, and planning its use. Ray is imported only once it is needed."""
