//! The numbers by which a running server refers to what its directory holds.

use std::ops::RangeInclusive;

/// A user of ours or of a partner's. It stays the same when the user's definition is replaced.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct UserKey(pub(crate) usize);

impl UserKey {
    /// The key as a plain number.
    pub fn number(self) -> usize {
        self.0
    }
}

/// A group. The key is never used again once its group is removed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct GroupKey(pub(crate) usize);

/// A functional alias.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct AliasKey(pub(crate) usize);

/// A partner system, by its position among the partners.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PartnerKey(pub usize);

/// One registered device of a user. For a partner and its users, the number is the partner's.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ClientKey {
    /// The user whose device it is.
    pub user: UserKey,
    /// The number that tells the user's devices apart.
    pub number: u64,
}

impl ClientKey {
    /// The client of whoever acts through the API. It is always signed in, and in no call.
    pub const OPERATOR: Self = Self { user: UserKey(0), number: 0 };

    /// The range that holds every client of a user.
    pub fn all_of(user: UserKey) -> RangeInclusive<Self> {
        Self { user, number: 0 }..=Self { user, number: u64::MAX }
    }
}

/// The clients that stand for partners' users.
impl ClientKey {
    /// The bit of the number that marks a user with legs of its own. The other bits are its partner's key.
    pub(crate) const OWN_LEG: u64 = 1 << 32;

    /// The client of a user whose system makes one INVITE for each.
    pub fn with_own_leg(user: UserKey, partner: PartnerKey) -> Self {
        Self { user, number: partner.0 as u64 | Self::OWN_LEG }
    }
}
