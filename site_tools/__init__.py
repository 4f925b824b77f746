"""What MkDocs needs to build the manual, and the pictures of its concepts."""
