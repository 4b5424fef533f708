//! The same work on many nodes, a few at a time.

use std::num::NonZeroUsize;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio_util::sync::CancellationToken;

#[derive(Debug, Clone, Copy)]
pub struct Limits {
    pub parallel: NonZeroUsize,
    /// Once this many have failed, no more are started. Those that run are left to finish.
    pub max_failures: Option<NonZeroUsize>,
}

/// Does `work` for each target, and returns the outcomes in the targets' order.
/// `None` stands for a target that was never started.
pub async fn run<'a, T, R, E>(
    targets: &'a [T],
    limits: Limits,
    stop: &CancellationToken,
    work: impl AsyncFn(&'a T) -> Result<R, E>,
) -> Vec<Option<Result<R, E>>> {
    let mut outcomes: Vec<_> = targets.iter().map(|_| None).collect();
    let (mut waiting, mut running) = (targets.iter().enumerate(), FuturesUnordered::new());
    let (work, mut failures) = (&work, 0);
    loop {
        while running.len() < limits.parallel.get()
            && !stop.is_cancelled()
            && limits.max_failures.is_none_or(|limit| failures < limit.get())
            && let Some((index, target)) = waiting.next()
        {
            running.push(async move { (index, work(target).await) });
        }
        let Some((index, outcome)) = running.next().await else { return outcomes };
        failures += usize::from(outcome.is_err());
        outcomes[index] = Some(outcome);
    }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use super::*;

    fn limits(parallel: usize, max_failures: usize) -> Limits {
        let parallel = NonZeroUsize::new(parallel).unwrap();
        Limits { parallel, max_failures: NonZeroUsize::new(max_failures) }
    }

    #[tokio::test]
    async fn as_many_run_at_once_as_the_limit_says() {
        let (now, most) = (Cell::new(0), Cell::new(0));
        let work = async |&turns: &u32| {
            now.set(now.get() + 1);
            most.set(most.get().max(now.get()));
            for _ in 0..turns {
                tokio::task::yield_now().await;
            }
            now.set(now.get() - 1);
            Ok::<_, ()>(turns)
        };
        let targets = [9, 1, 5, 2, 1];
        let outcomes = run(&targets, limits(3, 0), &CancellationToken::new(), work).await;
        assert_eq!(outcomes, targets.map(|turns| Some(Ok(turns))));
        assert_eq!(most.get(), 3);
    }

    #[tokio::test]
    async fn failures_end_the_starting() {
        let targets = [Err(1), Ok(2), Err(3), Ok(4)];
        let outcomes = run(&targets, limits(1, 2), &CancellationToken::new(), async |t| *t).await;
        assert_eq!(outcomes, [Some(Err(1)), Some(Ok(2)), Some(Err(3)), None]);
    }
}
