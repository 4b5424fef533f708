//! Answering a listing whole, or a page at a time.
//!
//! Rows go in the order of their keys, and a cursor is a place in that order. So it stays good
//! whoever comes and goes, and at any gateway of a cluster.

use chela_protocol::error::ErrorShape;
use chela_protocol::methods::{Listing, MAX_PAGE_ROWS, PageParams, WholeOrPaged};
use serde::Serialize;
use serde_json::value::to_raw_value;

use crate::dispatch::Answer::Now;
use crate::dispatch::{Call, Handler, Reply};
use crate::state::State;
use crate::{limits, page_size};

/// A page looks at this many records for each row that it may hold, and then ends short.
const LOOKS_PER_ROW: usize = 32;
const LEAST_LOOKS: usize = 1024;
/// A page that ends short does so where this many characters of the key change. Its cursor is those
/// alone, since the whole key may be the id of a node that the caller must not know of.
const COARSE_CHARS: usize = 3;
/// The two parts of a list of pairings, as its cursors name them.
const PENDING: &str = "pending:";
const PAIRED: &str = "paired:";

pub trait Lister: Listing {
    fn whole(call: &Call, state: &State) -> Self::Result;

    fn page(call: &Call, state: &State, after: &str, pager: Pager) -> Listed<Self::Page>;
}

pub type Listed<T> = Result<T, ErrorShape>;

impl<M: Lister> Handler for WholeOrPaged<M> {
    fn handle(call: &Call, params: PageParams) -> Reply<Self> {
        let most = call.gateway.config.settings.max_payload;
        let (is_whole, pager) = (params == PageParams::default(), Pager::new(&params, most)?);
        // The lock is let go before the answer is encoded.
        let encoded = if is_whole {
            let whole = M::whole(call, &*call.state()?);
            to_raw_value(&whole)
        } else {
            let after = params.after.as_deref().unwrap_or_default();
            let page = M::page(call, &*call.state()?, after, pager)?;
            to_raw_value(&page)
        };
        let answer = encoded.map_err(|error| ErrorShape::unavailable(error.to_string()))?;
        let size = answer.get().len();
        if is_whole && size > most {
            let message = format!(
                "the answer has {size} bytes, and max_payload is {most}; ask for pages with \
                 {{\"limit\":{MAX_PAGE_ROWS}}}, and pass each page's `next` as `after`. chela does \
                 so in releases after 0.1.0"
            );
            return Err(limits::exceeded("max_payload", message));
        }
        Ok(Now(answer))
    }
}

/// What one page still has room for.
pub struct Pager {
    rows: usize,
    bytes: usize,
    looks: usize,
    is_empty: bool,
    named: Named,
}

/// The `named` of a request, in lower case.
#[derive(Clone)]
pub struct Named(Option<String>);

impl Named {
    pub fn fits(&self, id: &str, name: Option<&String>) -> bool {
        self.0.as_ref().is_none_or(|wanted| {
            id.starts_with(wanted) || name.is_some_and(|it| it.trim().to_lowercase() == *wanted)
        })
    }
}

impl Pager {
    fn new(PageParams { limit, after, named }: &PageParams, max_payload: usize) -> Listed<Self> {
        if *limit == Some(0) {
            return Err(ErrorShape::invalid_request("`limit` must be 1 or more"));
        }
        after.iter().try_for_each(|it| limits::check_name("after", it))?;
        named.iter().try_for_each(|it| limits::check_name("named", it.trim()))?;
        let rows = limit.unwrap_or(MAX_PAGE_ROWS).min(MAX_PAGE_ROWS) as usize;
        Ok(Self {
            rows,
            bytes: page_size::room(max_payload),
            looks: LEAST_LOOKS.max(rows * LOOKS_PER_ROW),
            is_empty: true,
            named: Named(named.as_ref().map(|it| it.trim().to_lowercase())),
        })
    }

    pub fn named(&self) -> Named {
        self.named.clone()
    }

    /// Takes what `view` shows of `records`, which are those beyond `after`. Also gives the cursor
    /// for the rest, if there may be more.
    pub fn fill<'a, T, R: Serialize>(
        &mut self,
        after: &str,
        records: impl Iterator<Item = (&'a str, T)>,
        view: impl Fn(T) -> Option<R>,
    ) -> (Vec<R>, Option<String>) {
        let (mut rows, mut last_taken, mut last_start) = (Vec::new(), None, None);
        for (key, record) in records {
            let start = limits::clipped(key, COARSE_CHARS);
            if last_start.replace(start).is_some_and(|last| last != start) && self.looks == 0 {
                return (rows, Some(start.into()));
            }
            self.looks = self.looks.saturating_sub(1);
            let Some(row) = view(record) else { continue };
            let size = page_size::of(&row);
            if self.rows == 0 || (size > self.bytes && !self.is_empty) {
                return (rows, Some(last_taken.unwrap_or(after).into()));
            }
            (self.rows, self.bytes) = (self.rows - 1, self.bytes.saturating_sub(size));
            (self.is_empty, last_taken) = (false, Some(key));
            rows.push(row);
        }
        (rows, None)
    }

    /// Fills the page from what is pending, and then from what is paired.
    pub fn fill_pairings<P, Q>(
        mut self,
        after: &str,
        pending: impl FnOnce(&mut Self, &str) -> (Vec<P>, Option<String>),
        paired: impl FnOnce(&mut Self, &str) -> (Vec<Q>, Option<String>),
    ) -> Listed<(Vec<P>, Vec<Q>, Option<String>)> {
        let (waiting, after) = if let Some(after) = after.strip_prefix(PAIRED) {
            (Vec::new(), after)
        } else if let Some(after) = after.strip_prefix(PENDING).or(after.is_empty().then_some("")) {
            match pending(&mut self, after) {
                (rows, Some(next)) => return Ok((rows, vec![], Some(format!("{PENDING}{next}")))),
                (rows, None) => (rows, ""),
            }
        } else {
            let message = "`after` must be the `next` of an earlier page of this method";
            return Err(ErrorShape::invalid_request(message));
        };
        let (rows, next) = paired(&mut self, after);
        Ok((waiting, rows, next.map(|next| format!("{PAIRED}{next}"))))
    }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use super::*;

    #[test]
    fn a_page_of_a_sparse_view_looks_at_few_records_and_names_no_hidden_one() {
        let keys = Vec::from_iter((0..45_000_u64).map(|n| format!("{:08x}", n * 95_000)));
        let params = PageParams { limit: Some(10), ..PageParams::default() };
        let (mut after, mut seen) = (Some(String::new()), Vec::new());
        while let Some(cursor) = after {
            let looks = Cell::new(0);
            let rest = keys.iter().map(String::as_str).zip(0..).filter(|(key, _)| **key > *cursor);
            let (rows, next) = Pager::new(&params, 4096).unwrap().fill(&cursor, rest, |n: u32| {
                looks.set(looks.get() + 1);
                n.is_multiple_of(5000).then_some(n)
            });
            assert!(looks.get() < LEAST_LOOKS + 20, "{looks:?}");
            assert!(next.as_ref().is_none_or(|next| next.len() == COARSE_CHARS), "{next:?}");
            seen.extend(rows);
            after = next;
        }
        assert_eq!(seen, Vec::from_iter((0..45_000).step_by(5000)));
    }
}
