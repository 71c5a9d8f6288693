//! Lists that come a page at a time, in the order of their IDs.

use crate::problem::Problem;
use serde::Deserialize;
use utoipa::IntoParams;

const USUAL: usize = 100;
const LONGEST: usize = 1000;

#[derive(Clone, Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub(super) struct Paging {
    /// How many to give: 100, unless this says from 1 to 1,000.
    limit: Option<usize>,
    /// The last page's `next`.
    after: Option<String>,
    /// Only those whose ID holds this, in either case.
    search: Option<String>,
}

/// Declares the answer to a list: its items under their own name, `total` and `next`.
macro_rules! page {
    ($name:ident, $key:ident: $item:ty $(, as $shown:ty)?) => {
        #[derive(serde::Serialize, utoipa::ToSchema)]
        struct $name {
            $(#[schema(value_type = Vec<$shown>)])?
            $key: Vec<$item>,
            /// How many match, on all pages.
            total: usize,
            /// What to give as `after` for the next page, if there is one.
            next: Option<String>,
        }

        impl From<$crate::api::paging::Page<$item>> for $name {
            fn from(page: $crate::api::paging::Page<$item>) -> Self {
                Self { $key: page.items, total: page.total, next: page.next }
            }
        }
    };
}
pub(super) use page;

pub(super) struct Page<T> {
    pub(super) items: Vec<T>,
    pub(super) total: usize,
    pub(super) next: Option<String>,
}

pub(super) fn limit_of(limit: Option<usize>) -> Result<usize, Problem> {
    Some(limit.unwrap_or(USUAL))
        .filter(|limit| (1..=LONGEST).contains(limit))
        .ok_or_else(|| Problem::in_field("limit", format!("write a number from 1 to {LONGEST}")))
}

pub(super) fn holds(id: &str, search: Option<&str>) -> bool {
    let Some(search) = search.map(str::as_bytes).filter(|search| !search.is_empty()) else {
        return true;
    };
    id.as_bytes().windows(search.len()).any(|part| part.eq_ignore_ascii_case(search))
}

impl Paging {
    /// The entries may come in any order. Only those on the page are described.
    pub(super) fn page<'a, K, T>(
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
