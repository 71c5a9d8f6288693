//! What requests and notifications say of emergencies, imminent peril and alerts (TS 23.379 10.6.2.6).

use talkplane_dataplane::table::Tier;
use talkplane_directory::{Id, Position, UserKey};

/// What a request or notification says of each state: that it begins, that it ends, or nothing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Indicators {
    pub emergency: Option<bool>,
    pub imminent_peril: Option<bool>,
    pub alert: Option<bool>,
    /// Whose alert ends, if not the sender's.
    pub originated_by: Option<UserKey>,
}

impl Indicators {
    /// The indicators of an emergency alert.
    pub const ALERT: Self =
        Self { emergency: None, imminent_peril: None, alert: Some(true), originated_by: None };

    /// The indicators that say that a state begins or ends.
    pub fn of(priority: Tier, begins: bool) -> Self {
        let about = |state| (priority == state).then_some(begins);
        Self {
            emergency: about(Tier::Emergency),
            imminent_peril: about(Tier::ImminentPeril),
            ..Self::default()
        }
    }

    /// The indicators that cancel a user's alert.
    pub fn cancelling_alert_of(user: UserKey) -> Self {
        Self { alert: Some(false), originated_by: Some(user), ..Self::default() }
    }

    /// The call priority that they declare.
    pub fn priority(self) -> Tier {
        match (self.emergency, self.imminent_peril) {
            (Some(true), _) => Tier::Emergency,
            (_, Some(true)) => Tier::ImminentPeril,
            _ => Tier::Normal,
        }
    }

    /// Whether they raise an alert.
    pub fn raises_alert(self) -> bool {
        self.alert == Some(true)
    }
}

/// A change of emergency, imminent peril or alert.
#[derive(Clone, Debug)]
pub struct EmergencyEvent {
    /// The group that it is in, unless it is in a private call.
    pub group: Option<Id>,
    /// The user who made the change, unless a timer did.
    pub by: Option<UserKey>,
    pub alias: Option<Id>,
    pub indicators: Indicators,
    pub position: Option<Position>,
}

impl EmergencyEvent {
    /// A change that the server has made in a group by itself.
    pub(crate) fn by_server(group: Id, indicators: Indicators) -> Self {
        Self { group: Some(group), by: None, alias: None, indicators, position: None }
    }
}
