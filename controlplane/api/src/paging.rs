//! Lists that come a page at a time, in the order of their IDs.

use crate::problem::Problem;
use serde::Deserialize;
use std::collections::BTreeSet;
use talkplane_dataplane::table::CallId;
use utoipa::IntoParams;

const USUAL: usize = 100;
const LONGEST: usize = 1000;

/// Which page of a list is wanted.
#[derive(Clone, Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct Paging {
    /// How many to give: 100, unless this says from 1 to 1,000.
    limit: Option<usize>,
    /// The last page's `next`.
    after: Option<String>,
    /// Text that an ID must hold, in either case.
    search: Option<String>,
}

/// One page of a list.
pub struct Page<T> {
    pub(crate) items: Vec<T>,
    /// How many items match, on all pages.
    pub(crate) total: usize,
    /// Where the next page begins, if there is one.
    pub(crate) next: Option<String>,
}

/// Which page of the running calls is wanted. They are in the order of their numbers.
pub struct CallPaging {
    limit: usize,
    after: Option<u64>,
    search: Option<String>,
}

impl CallPaging {
    pub(crate) fn new(
        limit: Option<usize>,
        after: Option<u64>,
        search: Option<String>,
    ) -> Result<Self, Problem> {
        Ok(Self { limit: limit_of(limit)?, after, search })
    }

    /// Whether the calls of a group are wanted.
    pub fn matches(&self, group: &str) -> bool {
        holds(group, self.search.as_deref())
    }

    /// Cuts the page from the calls that match. Only those on it are described.
    pub fn page<T>(
        &self,
        calls: &BTreeSet<CallId>,
        describe: impl FnMut(CallId) -> Option<T>,
    ) -> Page<T> {
        let mut rest = calls.iter().copied().filter(|id| Some(id.0) > self.after);
        let shown: Vec<_> = rest.by_ref().take(self.limit).collect();
        let next = rest.next().and(shown.last()).map(|id| id.0.to_string());
        Page { items: shown.into_iter().filter_map(describe).collect(), total: calls.len(), next }
    }
}

/// The size of a page, from what a request says of it.
pub(crate) fn limit_of(limit: Option<usize>) -> Result<usize, Problem> {
    Some(limit.unwrap_or(USUAL))
        .filter(|limit| (1..=LONGEST).contains(limit))
        .ok_or_else(|| Problem::in_field("limit", format!("write a number from 1 to {LONGEST}")))
}

/// Whether an ID holds the text that is searched for, in either case.
fn holds(id: &str, search: Option<&str>) -> bool {
    let Some(search) = search.map(str::as_bytes).filter(|search| !search.is_empty()) else {
        return true;
    };
    id.as_bytes().windows(search.len()).any(|part| part.eq_ignore_ascii_case(search))
}

impl Paging {
    /// Cuts the page from entries that may come in any order. Only those on it are described.
    pub fn page<'a, K, T>(
        &self,
        entries: impl Iterator<Item = (&'a str, K)>,
        describe: impl FnMut(K) -> Option<T>,
    ) -> Result<Page<T>, Problem> {
        let (limit, mut total) = (limit_of(self.limit)?, 0);
        let matching =
            entries.filter(|(id, _)| holds(id, self.search.as_deref())).inspect(|_| total += 1);
        let mut rest: Vec<_> = matching
            .filter(|(id, _)| self.after.as_deref().is_none_or(|after| *id > after))
            .collect();
        let has_more = rest.len() > limit;
        if has_more {
            rest.select_nth_unstable_by_key(limit, |(id, _)| *id);
            rest.truncate(limit);
        }
        rest.sort_unstable_by_key(|(id, _)| *id);
        let next = rest.last().filter(|_| has_more).map(|(id, _)| id.to_string());
        Ok(Page {
            items: rest.into_iter().map(|(_, key)| key).filter_map(describe).collect(),
            total,
            next,
        })
    }
}
