//! Ad hoc calls and alerts, whose group the server makes up (TS 23.379 10.19).

use crate::agent::Target;
use crate::id::parse_id;
use crate::{Call, CallOptions, Client, Error};
use talkplane_sip::body::Part;
use talkplane_sip::mcptt::{Body, Info, ResourceList};

/// Whom an ad hoc call or alert is for.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub enum Invitees<'a> {
    /// Users and functional aliases.
    Listed {
        /// The invitees who need not answer.
        users: &'a [&'a str],
        /// The invitees whose answer the call waits for.
        required: &'a [&'a str],
    },
    /// Whoever meets criteria such as `near caller 2km and tag medic`, now or later.
    Matching(&'a str),
}

/// Writes one resource list, in which each list's IDs get its URI parameter.
fn resource_list(lists: [(&[&str], &str); 2]) -> Result<Part, Error> {
    let entries = lists.into_iter().flat_map(|(ids, parameter)| {
        ids.iter().map(move |id| Ok(parse_id(id)?.identity() + parameter))
    });
    Ok(ResourceList(entries.collect::<Result<_, Error>>()?).part())
}

impl Invitees<'_> {
    fn bodies(self) -> Result<(Info, Option<Part>), Error> {
        Ok(match self {
            Self::Listed { users, required } => {
                (Info::default(), Some(resource_list([(users, ""), (required, ";required")])?))
            }
            Self::Matching(criteria) => {
                (Info::with(|info| info.criteria = Some(criteria.into())), None)
            }
        })
    }
}

impl Client {
    /// Starts an ad hoc call. [`Call::group`] is the ID that the server made up for it.
    pub async fn call_ad_hoc(
        &self,
        invitees: Invitees<'_>,
        options: CallOptions,
    ) -> Result<Call, Error> {
        let (mut info, list) = invitees.bodies()?;
        info.session_type = Some("adhoc".into());
        self.start_call(Target { info, list, ..Target::default() }, options).await
    }

    /// Raises an emergency alert on a new ad hoc group, which a [`crate::Notice::Confirmed`] then names.
    pub async fn alert_ad_hoc(&self, invitees: Invitees<'_>) -> Result<(), Error> {
        let (mut info, list) = invitees.bodies()?;
        info.adhoc_alert = Some(true);
        self.message(info, list).await
    }
}

impl Call {
    /// Changes who is in an ad hoc call. Returns those who could not be added.
    pub async fn change_participants(
        &self,
        add: &[&str],
        remove: &[&str],
    ) -> Result<Vec<String>, Error> {
        self.reinvite(
            Info::default(),
            Some(resource_list([(add, ";method=INVITE"), (remove, ";method=BYE")])?),
        )
        .await
    }

    /// Replaces an ad hoc call's criteria.
    pub async fn change_criteria(&self, criteria: &str) -> Result<(), Error> {
        self.reinvite(Invitees::Matching(criteria).bodies()?.0, None).await.map(drop)
    }

    /// Ends an ad hoc call for everyone. A user who may not do that only leaves.
    pub async fn end(&self) {
        self.leave(Some("SIP;cause=200;text=\"User requested release\"")).await;
    }
}
