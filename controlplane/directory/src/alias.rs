//! A functional alias, with the keys of the site file.

use crate::values::Id;
use serde::{Deserialize, Serialize};
use std::num::NonZeroU16;
use utoipa::ToSchema;

/// A role, such as an incident commander's, that users take on for a while.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize, Serialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Alias {
    #[doc(hidden)]
    pub id: Id,
    pub(crate) users: Vec<Id>,
    #[schema(value_type = Option<u16>, minimum = 1)]
    max_holders: Option<NonZeroU16>,
}

#[doc(hidden)]
impl Alias {
    /// How many users may have it active at once.
    pub fn max_holders(&self) -> usize {
        self.max_holders.map_or(1, |most| most.get().into())
    }
}
