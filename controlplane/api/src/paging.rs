//! Lists that come a page at a time, in the order of their IDs.

use crate::problem::Problem;
use crate::search::Search;
use serde::Deserialize;
use std::cmp::Reverse;
use std::collections::BinaryHeap;
use talkplane_dataplane::table::CallId;
use talkplane_mcptt::DeclarationKey;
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
    /// Words that an ID, a name or an agency must hold, in any case and with or without accents.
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

impl<T> Page<T> {
    /// Takes out the first items, up to this many.
    pub fn take_items(&mut self, most: usize) -> Vec<T> {
        self.items.drain(..most.min(self.items.len())).collect()
    }

    /// The same page, with each item turned into another.
    pub(crate) fn map<U>(self, turn: impl FnMut(T) -> U) -> Page<U> {
        Page {
            items: self.items.into_iter().map(turn).collect(),
            total: self.total,
            next: self.next,
        }
    }

    /// The same page with other items, such as the descriptions of its keys.
    pub fn with_items<U>(self, items: Vec<U>) -> Page<U> {
        Page { items, total: self.total, next: self.next }
    }
}

/// Which page of the running calls is wanted. They are in the order of their numbers.
pub struct CallPaging {
    limit: usize,
    after: Option<u64>,
    search: Search,
}

impl CallPaging {
    pub(crate) fn new(
        limit: Option<usize>,
        after: Option<u64>,
        search: Option<String>,
    ) -> Result<Self, Problem> {
        Ok(Self { limit: limit_of(limit)?, after, search: Search::new(search.as_deref()) })
    }

    /// Whether a call is wanted, given the way to find the ID, name and agency of whom it is for.
    pub fn matches<'a>(&self, texts: impl FnOnce() -> [Option<&'a str>; 3]) -> bool {
        self.search.is_empty() || self.search.finds(texts().into_iter().flatten())
    }

    /// Cuts the page from the calls that match, which are in order.
    pub fn page(&self, calls: Vec<CallId>) -> Page<CallId> {
        let mut rest = calls.iter().copied().filter(|id| Some(id.0) > self.after);
        let items: Vec<_> = rest.by_ref().take(self.limit).collect();
        let next = rest.next().and(items.last()).map(|id| id.0.to_string());
        Page { items, total: calls.len(), next }
    }
}

/// Which page of the declarations is wanted. The most serious come first, and of those the newest.
#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct DeclarationPaging {
    /// How many to give: 100, unless this says from 1 to 1,000.
    limit: Option<usize>,
    /// The last page's `next`.
    after: Option<String>,
}

impl DeclarationPaging {
    /// Cuts the page from all the declarations, which are in any order.
    pub fn page(
        &self,
        all: impl Iterator<Item = DeclarationKey>,
    ) -> Result<Page<DeclarationKey>, Problem> {
        let rank = |key: &DeclarationKey| (key.priority as u8, key.number);
        let read = |text: &str| {
            let rank = text.split_once('-').and_then(|(priority, number)| {
                Some((priority.parse::<u8>().ok()?, number.parse::<u64>().ok()?))
            });
            rank.ok_or_else(|| Problem::in_field("after", "give the last page's `next`"))
        };
        let (limit, after) = (limit_of(self.limit)?, self.after.as_deref().map(read).transpose()?);
        let mut items = Vec::from_iter(all);
        let total = items.len();
        items.retain(|key| after.is_none_or(|after| rank(key) < after));
        let has_more = items.len() > limit;
        if has_more {
            items.select_nth_unstable_by_key(limit, |key| Reverse(rank(key)));
            items.truncate(limit);
        }
        items.sort_unstable_by_key(|key| Reverse(rank(key)));
        let last = items.last().filter(|_| has_more).map(rank);
        Ok(Page {
            items,
            total,
            next: last.map(|(priority, number)| format!("{priority}-{number}")),
        })
    }
}

/// The size of a page, from what a request says of it.
pub(crate) fn limit_of(limit: Option<usize>) -> Result<usize, Problem> {
    Some(limit.unwrap_or(USUAL))
        .filter(|limit| (1..=LONGEST).contains(limit))
        .ok_or_else(|| Problem::in_field("limit", format!("write a number from 1 to {LONGEST}")))
}

impl Paging {
    /// Begins to cut the page from a list.
    pub fn cutter<K: Ord>(self) -> Result<PageCutter<K>, Problem> {
        Ok(PageCutter {
            limit: limit_of(self.limit)?,
            search: Search::new(self.search.as_deref()),
            paging: self,
            total: 0,
            first: BinaryHeap::new(),
        })
    }
}

/// What cuts a page from entries that come one by one, in any order.
pub struct PageCutter<K> {
    paging: Paging,
    search: Search,
    limit: usize,
    total: usize,
    /// The first entries so far: those of the page, and one more.
    first: BinaryHeap<(String, K)>,
}

impl<K: Ord> PageCutter<K> {
    /// Takes note of an entry, which is found by its ID and by such `labels` as its name and its agency.
    pub fn offer(&mut self, id: &str, labels: [Option<&str>; 2], key: K) {
        if !self.search.finds([id].into_iter().chain(labels.into_iter().flatten())) {
            return;
        }
        self.total += 1;
        if self.paging.after.as_deref().is_some_and(|after| id <= after) {
            return;
        }
        if self.first.len() <= self.limit {
            self.first.push((id.into(), key));
        } else if let Some(mut last) = self.first.peek_mut().filter(|last| id < last.0.as_str()) {
            *last = (id.into(), key);
        }
    }

    /// The page's keys.
    pub fn finish(self) -> Page<K> {
        let mut first = self.first.into_sorted_vec();
        let has_more = first.len() > self.limit;
        first.truncate(self.limit);
        let next = first.last().filter(|_| has_more).map(|(id, _)| id.clone());
        Page { items: first.into_iter().map(|(_, key)| key).collect(), total: self.total, next }
    }
}
