//! The binary log: the position that goes with the data, and which log decides a prepared transaction.
