"""Planning one motion, by whichever strategy suits its goal."""
