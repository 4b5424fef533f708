//! Why one end of a try at a copy has stopped.

use chela_transfer::Stop;

use crate::Error;

pub(super) enum Setback {
    /// With the cause, if this end knows it.
    Cut(Option<String>),
    Failed(Error),
}

impl From<Stop> for Setback {
    fn from(stop: Stop) -> Self {
        match stop {
            Stop::Cut => Self::Cut(None),
            Stop::Failed(why) => Self::Failed(Error::Copy(why)),
        }
    }
}

impl From<Error> for Setback {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}
