"""Reports to hand in: what each says, and its layout as a web page or a Word file."""
