//! Why a step with NATS did not work.

use std::fmt::Display;
use std::time::{Duration, Instant};

use crate::StartError;

const RETRY_PAUSE: Duration = Duration::from_millis(250);
const REMINDER: Duration = Duration::from_secs(30);

#[derive(Debug, thiserror::Error)]
pub enum ClusterError {
    /// NATS is away, or is electing a leader.
    #[error("{0}")]
    Passing(String),
    #[error("another gateway has written first")]
    Overtaken,
    /// It takes a person.
    #[error("{0}")]
    Lasting(String),
}

impl ClusterError {
    pub fn passing(cause: impl Display) -> Self {
        Self::Passing(cause.to_string())
    }

    pub fn lasting(cause: impl Display) -> Self {
        Self::Lasting(cause.to_string())
    }
}

impl From<ClusterError> for StartError {
    fn from(error: ClusterError) -> Self {
        Self::Cluster(error.to_string())
    }
}

/// Paces the tries at something that may fail for a while.
pub struct Patience {
    began: Instant,
    most: Option<Duration>,
    reminded: Option<Instant>,
}

impl Patience {
    /// For a gateway, which has nothing else to do.
    pub fn endless() -> Self {
        Self { began: Instant::now(), most: None, reminded: None }
    }

    /// For a command, behind which a person waits.
    pub fn of(most: Duration) -> Self {
        Self { most: Some(most), ..Self::endless() }
    }

    /// `None` after a pause, if it is worth another try.
    pub async fn judge<T>(
        &mut self,
        tried: Result<T, ClusterError>,
    ) -> Option<Result<T, ClusterError>> {
        let is_over = self.most.is_some_and(|most| self.began.elapsed() >= most);
        match tried {
            Err(ClusterError::Passing(why)) if !is_over => {
                let is_due = self
                    .reminded
                    .map_or(self.began.elapsed() >= 8 * RETRY_PAUSE, |at| at.elapsed() >= REMINDER);
                if is_due {
                    tracing::warn!("waiting for NATS: {why}");
                    self.reminded = Some(Instant::now());
                }
            }
            Err(ClusterError::Overtaken) if !is_over => {}
            settled => return Some(settled),
        }
        tokio::time::sleep(RETRY_PAUSE).await;
        None
    }

    pub async fn persist<T, F: Future<Output = Result<T, ClusterError>>>(
        &mut self,
        mut attempt: impl FnMut() -> F,
    ) -> Result<T, ClusterError> {
        loop {
            if let Some(settled) = self.judge(attempt().await).await {
                return settled;
            }
        }
    }
}
