"""The only package that knows Lightning: objectives, data, optimisers and run folders."""
