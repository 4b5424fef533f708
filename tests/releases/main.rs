//! Today's program beside the released 0.1.0, which `CHELA_RELEASED` names.
#![cfg(test)]
#![cfg(unix)]

mod lacks;
mod mixed;
mod rig;
mod upgrade;
