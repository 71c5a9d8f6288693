//! What a client can ask for outside a call.

use crate::agent::{Command, Request};
use crate::id::{id, ids};
use crate::{Client, Error, Position, Presence, Urgency};
use talkplane_sip::body::Part;
use talkplane_sip::mcptt::{self, Body, ClientSettings, Info, Regroup, ResourceList, Tuple};
use talkplane_sip::random_token;

/// How many times an affiliation is polled while it waits for a partner system to confirm it.
const POLLS: u32 = 40;
const POLL_EVERY: std::time::Duration = std::time::Duration::from_millis(50);

/// Whom a regroup brings together.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub enum Members<'a> {
    /// Everyone who is affiliated to these groups.
    Groups(&'a [&'a str]),
    /// Everyone who is affiliated to these groups, whose running calls go on as one.
    MergedGroups(&'a [&'a str]),
    /// The listed users.
    Users(&'a [&'a str]),
}

impl Client {
    /// Publishes the client's access token and answer mode, which also signs it in again after [`Client::log_off`].
    pub async fn set_manual_answer(&self, manual: bool) -> Result<(), Error> {
        if self.is_handset() {
            return self.ask(|reply| Command::SignIn { manual_answer: manual, reply }).await;
        }
        let settings =
            ClientSettings { client: Some(self.client_id().into()), manual_answer: Some(manual) };
        let info = Info::with(|info| match self.access_token() {
            Some(token) => info.access_token = Some(token.into()),
            None => info.request_uri = Some(self.user().into()),
        });
        self.publish("poc-settings", mcptt::Presence::FOREVER, info, Some(settings.part())).await
    }

    /// Ends the client's MCPTT service, with its calls, affiliations and aliases. It stays registered.
    pub async fn log_off(&self) -> Result<(), Error> {
        if self.is_handset() {
            return self.ask(Command::LogOff).await;
        }
        self.publish("poc-settings", 0, Info::default(), None).await
    }

    /// Replaces the client's groups, and returns those that it then has.
    pub async fn affiliate(&self, groups: &[&str]) -> Result<Presence, Error> {
        self.affiliate_user(self.user(), groups).await
    }

    /// Replaces the groups of every client of a user, and returns those that the user then has.
    pub async fn affiliate_user(&self, user: &str, groups: &[&str]) -> Result<Presence, Error> {
        let groups = ids(groups)?.into_iter().map(|group| (group, None)).collect();
        self.publish_presence(id(user)?, Tuple { groups, ..Tuple::default() }, None).await
    }

    /// Replaces the user's functional aliases, and returns those that the user then has.
    pub async fn activate_aliases(
        &self,
        aliases: &[&str],
        take_over: bool,
    ) -> Result<Presence, Error> {
        let aliases = ids(aliases)?.into_iter().map(|alias| (alias, None)).collect();
        self.publish_presence(
            self.user().into(),
            Tuple { aliases, ..Tuple::default() },
            Some(take_over),
        )
        .await
    }

    /// Makes an alias the one that the user takes into these groups' calls or, with false, ends that.
    pub async fn bind_alias(&self, alias: &str, groups: &[&str], bind: bool) -> Result<(), Error> {
        let mut info = Info::with(|info| {
            (info.request_type, info.binding) = (Some(Info::BIND_ALIAS.into()), Some(bind))
        });
        *if bind { &mut info.binding_alias } else { &mut info.unbinding_alias } = Some(id(alias)?);
        self.message(info, Some(ResourceList(ids(groups)?).part())).await
    }

    /// A user's groups and aliases as they are now.
    pub async fn presence(&self, user: &str) -> Result<Presence, Error> {
        let user = id(user)?;
        self.ask(|reply| Command::Presence { user, watch: false, reply }).await
    }

    /// A user's groups and aliases as they are now. Each later change comes as a [`crate::Notice::Presence`].
    pub async fn watch(&self, user: &str) -> Result<Presence, Error> {
        let user = id(user)?;
        self.ask(|reply| Command::Presence { user, watch: true, reply }).await
    }

    /// Reports where the client is. Its later calls and alerts say so too, as do reports that the server asks for.
    pub async fn report_location(&self, position: Position) -> Result<(), Error> {
        self.ask(|reply| Command::Locate(position, reply)).await
    }

    /// Raises an emergency alert on a group.
    pub async fn alert(&self, group: &str) -> Result<(), Error> {
        let group = id(group)?;
        self.message(
            Info::with(|info| (info.request_uri, info.alert) = (Some(group), Some(true))),
            None,
        )
        .await
    }

    /// Cancels a group's emergency, imminent peril or alert, without a call. `of` names the user whose alert it is, if not ours.
    pub async fn cancel(
        &self,
        group: &str,
        kinds: &[Urgency],
        of: Option<&str>,
    ) -> Result<(), Error> {
        let mut info = Info::default();
        (info.request_uri, info.originated_by) = (Some(id(group)?), of.map(id).transpose()?);
        kinds.iter().for_each(|kind| *kind.indicator(&mut info) = Some(false));
        self.message(info, None).await
    }

    /// Forms a regroup that is configured like `template`.
    pub async fn regroup(
        &self,
        regroup: &str,
        template: &str,
        members: Members<'_>,
    ) -> Result<(), Error> {
        let mut regroup = Regroup {
            id: id(regroup)?,
            template: Some(id(template)?),
            create: true,
            ..Regroup::default()
        };
        match members {
            Members::Groups(groups) | Members::MergedGroups(groups) => {
                regroup.groups = ids(groups)?
            }
            Members::Users(users) => regroup.users = ids(users)?,
        }
        let kind = matches!(members, Members::MergedGroups(_)).then(|| Info::MERGE.into());
        self.message(Info::with(|info| info.new_request_type = kind), Some(regroup.part())).await
    }

    /// Creates a temporary group of these users and our own. In a broadcast group, only ours talks.
    pub async fn create_group(
        &self,
        group: &str,
        users: &[&str],
        broadcast: bool,
    ) -> Result<(), Error> {
        let group =
            Regroup { id: id(group)?, users: ids(users)?, create: true, ..Regroup::default() };
        let info = Info::with(|info| {
            (info.new_request_type, info.broadcast) =
                (Some(Info::TEMPORARY_GROUP.into()), Some(broadcast))
        });
        self.message(info, Some(group.part())).await
    }

    /// Cancels a regroup, or deletes a temporary group.
    pub async fn cancel_regroup(&self, regroup: &str) -> Result<(), Error> {
        self.message(
            Info::default(),
            Some(Regroup { id: id(regroup)?, ..Regroup::default() }.part()),
        )
        .await
    }

    /// Chooses the group that another user talks on. A [`crate::Notice::SelectionAnswered`] follows.
    pub async fn select_group(&self, user: &str, group: &str) -> Result<(), Error> {
        let group = id(group)?;
        let info = Info::with(|info| {
            (info.request_type, info.request_uri) = (Some(Info::SELECT_GROUP.into()), Some(group))
        });
        self.message(info, Some(ResourceList(vec![id(user)?]).part())).await
    }

    /// Publishes groups or aliases, and waits for them to settle. `take_over` is given for aliases, and not for groups.
    async fn publish_presence(
        &self,
        user: String,
        tuple: Tuple,
        take_over: Option<bool>,
    ) -> Result<Presence, Error> {
        let mut presence = mcptt::Presence::new(
            user.clone(),
            vec![Tuple { client: self.client_id().into(), ..tuple }],
        );
        (presence.of_aliases, presence.take_over) = (take_over.is_some(), take_over == Some(true));
        presence.publication = Some(random_token());
        let info = Info::with(|info| info.request_uri = Some(user.clone()));
        self.publish("presence", mcptt::Presence::FOREVER, info, Some(presence.part())).await?;
        let mut presence = self.presence(&user).await?;
        for _ in 0..POLLS {
            if presence.pending.is_empty() {
                break;
            }
            tokio::time::sleep(POLL_EVERY).await;
            presence = self.presence(&user).await?;
        }
        Ok(presence)
    }

    async fn publish(
        &self,
        event: &str,
        expires: u32,
        info: Info,
        body: Option<Part>,
    ) -> Result<(), Error> {
        let request = Request {
            method: "PUBLISH",
            headers: vec![("Event", event.into()), ("Expires", expires.to_string())],
            info,
            body,
        };
        self.ask(|reply| Command::Request(Box::new(request), reply)).await
    }

    pub(crate) async fn message(&self, info: Info, body: Option<Part>) -> Result<(), Error> {
        let request = Request { method: "MESSAGE", headers: Vec::new(), info, body };
        self.ask(|reply| Command::Request(Box::new(request), reply)).await
    }
}
