//! Starts, confines and ends the processes behind system.run.
