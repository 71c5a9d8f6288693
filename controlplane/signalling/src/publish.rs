//! PUBLISH (RFC 3903): service authorisation, settings, affiliation and aliases (TS 24.379 7.3, 9, 9A).

use super::registrar::expiry_of;
use super::{Rejection, Service, id_in, uri_named};
use talkplane_directory::{Id, UserKey};
use talkplane_mcptt::{ClientKey, Refusal};
use talkplane_sip::mcptt::{Body, ClientSettings, Info, Presence};
use talkplane_sip::{Incoming, Message, Uri, header, random_token};

/// What a client has published, as an index into its entity tags.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Kind {
    Settings,
    Affiliation,
    Aliases,
}

fn no_body(media_type: &'static str) -> Rejection {
    Rejection::new(400, format!("the PUBLISH has no {media_type} body"))
}

impl Service {
    pub(super) fn publish(&mut self, request: &Incoming) -> Result<(), Rejection> {
        let message = &request.message;
        let (info, expiry) = (Info::of(message)?, expiry_of(message)?);
        let (client, kind, reply) = match header::bare(message.header("Event").unwrap_or_default())
        {
            "poc-settings" => self.publish_settings(request, &info, expiry == Some(0))?,
            "presence" => self.publish_presence(request, &info, expiry)?,
            _ => {
                return Err(Rejection::new(489, "only poc-settings and presence are published")
                    .with("Allow-Events", "poc-settings, presence"));
            }
        };
        let tag = random_token();
        let response = message
            .response(200)
            .with("SIP-ETag", &tag)
            .with("Expires", if expiry == Some(0) { 0 } else { Presence::FOREVER });
        self.registrar.edit(client, |binding| {
            binding.publications[kind as usize] = Some(tag).filter(|_| expiry != Some(0))
        });
        self.endpoint.respond(request, response.with_parts(reply.map(|info| info.part())));
        Ok(())
    }

    /// Which of its publications a request changes, if it names one.
    fn matched(&self, client: ClientKey, message: &Message) -> Result<Option<Kind>, Rejection> {
        let Some(tag) = message.header("SIP-If-Match") else { return Ok(None) };
        let tags = self.registrar.binding(client).map(|binding| &binding.publications);
        let is_it =
            |&kind: &Kind| tags.is_some_and(|tags| tags[kind as usize].as_deref() == Some(tag));
        let kind = [Kind::Settings, Kind::Affiliation, Kind::Aliases].into_iter().find(is_it);
        kind.map(Some).ok_or_else(|| Rejection::new(412, "the entity tag is not the current one"))
    }

    fn publish_settings(
        &mut self,
        request: &Incoming,
        info: &Info,
        logs_off: bool,
    ) -> Result<(ClientKey, Kind, Option<Info>), Rejection> {
        let (message, settings) = (&request.message, request.message.read::<ClientSettings>()?);
        let client_id = info
            .client_id
            .clone()
            .or(settings.as_ref().and_then(|settings| settings.client.clone()));
        let (authorises, claimant) = (info.access_token.is_some(), self.claimant(request)?);
        let client =
            match claimant.filter(|_| authorises && !logs_off && self.is_trusted(request.flow)) {
                Some(user) if message.header("SIP-If-Match").is_none() => {
                    self.check_token(user, info)?;
                    self.bind_through_core(user, client_id.clone(), request.flow)
                }
                None if authorises && claimant.is_none() && self.is_trusted(request.flow) => {
                    return Err(Rejection::new(403, "101 the user is not known here"));
                }
                _ => self.registered_sender(request, client_id.as_deref())?,
            };
        self.check_token(client.user, info)?;
        if self.subject(client, info)? != client.user {
            return Err(Rejection::new(403, "101 the settings are for another user"));
        }
        let refreshes = self.matched(client, message)?.is_some();
        if logs_off {
            self.sign_out(client);
            self.registrar.edit(client, |binding| binding.logged_off = true);
            return Ok((client, Kind::Settings, None));
        } else if settings.is_none() && !authorises && !refreshes {
            return Err(no_body(ClientSettings::MEDIA_TYPE));
        } else if !authorises
            && !self.system.is_signed_in(client)
            && (self.is_trusted(request.flow) || self.needs_token(client.user))
        {
            return Err(Refusal::NotSignedIn.into());
        }
        self.registrar
            .edit(client, |binding| binding.client_id = client_id.or(binding.client_id.take()));
        self.sign_in(client, settings.and_then(|settings| settings.manual_answer));
        let has_others = self
            .registrar
            .bindings(client.user)
            .any(|(other, _)| other != client && self.system.is_signed_in(other));
        Ok((
            client,
            Kind::Settings,
            has_others.then(|| Info::with(|info| info.multiple_devices = Some(true))),
        ))
    }

    fn publish_presence(
        &mut self,
        request: &Incoming,
        info: &Info,
        expiry: Option<u32>,
    ) -> Result<(ClientKey, Kind, Option<Info>), Rejection> {
        let presence = request.message.read::<Presence>()?;
        let tuple = presence.as_ref().and_then(|presence| presence.tuples.first());
        let named = tuple.map(|tuple| tuple.client.as_str()).filter(|name| !name.is_empty());
        let client = self.sender(request, info.client_id.as_deref().or(named))?;
        if !matches!(expiry, Some(0 | Presence::FOREVER)) {
            return Err(Rejection::new(423, "Expires must be 0 or 4294967295")
                .with("Min-Expires", Presence::FOREVER));
        }
        let (user, matched) =
            (self.subject(client, info)?, self.matched(client, &request.message)?);
        let kind = match (&presence, matched) {
            (Some(presence), _) if presence.of_aliases => Kind::Aliases,
            (None, Some(kind)) if expiry != Some(0) => return Ok((client, kind, None)),
            (None, _) if expiry != Some(0) => return Err(no_body(Presence::MEDIA_TYPE)),
            (None, Some(Kind::Aliases)) => Kind::Aliases,
            _ => Kind::Affiliation,
        };
        let entity = presence
            .as_ref()
            .and_then(|presence| self.user_named(&Uri::parse(&presence.user).ok()?));
        if entity.is_some_and(|entity| entity != user) {
            return Err(Rejection::new(
                403,
                "100 the presence document is about another user than the request",
            ));
        }

        let wanted =
            presence.iter().flat_map(|presence| &presence.tuples).filter(|_| expiry != Some(0));
        if kind == Kind::Aliases {
            let aliases = wanted
                .flat_map(|tuple| &tuple.aliases)
                .map(|(alias, _)| id_in("functionalAliasID", alias));
            let aliases: Vec<_> = aliases.collect::<Result<_, _>>()?;
            if user != client.user {
                return Err(Refusal::AliasNotPermitted.into());
            }
            self.system.set_aliases(
                client,
                &aliases,
                presence.as_ref().is_some_and(|presence| presence.take_over),
            )?;
        } else {
            let groups = wanted
                .flat_map(|tuple| &tuple.groups)
                .filter_map(|(group, _)| Id::try_from(group.clone()).ok());
            let groups: Vec<_> = groups.collect();
            let targets =
                if user == client.user { vec![client] } else { self.clients_named(user, named) };
            self.system.check_presence_access(client, user)?;
            self.system.set_affiliations(client, &targets, &groups)?;
        }
        if let Some(name) = named.filter(|_| user == client.user) {
            self.registrar
                .edit(client, |binding| _ = binding.client_id.get_or_insert_with(|| name.into()));
        }
        if let Some(id) = presence.and_then(|presence| presence.publication) {
            self.subscriptions.echo(user, id, kind == Kind::Aliases);
        }
        Ok((client, kind, None))
    }

    /// The user whose presence a request is about.
    pub(super) fn subject(&self, sender: ClientKey, info: &Info) -> Result<UserKey, Rejection> {
        let Some(text) = &info.request_uri else { return Ok(sender.user) };
        Ok(self.user_named(&uri_named("mcptt-request-uri", text)?).ok_or(Refusal::NoSuchUser)?)
    }

    /// The user's client of this name, or else all of them.
    fn clients_named(&self, user: UserKey, name: Option<&str>) -> Vec<ClientKey> {
        let clients = || {
            self.registrar.bindings(user).filter(|(client, _)| self.system.is_signed_in(*client))
        };
        match clients().find(|(_, binding)| Some(binding.name()) == name) {
            Some((client, _)) => vec![client],
            None => clients().map(|(client, _)| client).collect(),
        }
    }
}
