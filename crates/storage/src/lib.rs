//! Every change to the file system, behind one trait.
