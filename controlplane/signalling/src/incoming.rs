//! Requests from clients that begin something: a call, or a pre-established session and its calls.

use super::messages::{importance_in, position_in};
use super::negotiation::description_in;
use super::session::{Phase, Session};
use super::within::parting_in;
use super::{Purpose, Rejection, Service, id_in, no_such_dialog, uri_named};
use talkplane_dataplane::table::{LegId, Tier};
use talkplane_directory::{GroupKey, Model};
use talkplane_mcptt::{
    Acceptance, AnswerMode, CallRequest, ClientKey, Indicators, LeaveReason, NegotiatedMedia,
    Refusal, System,
};
use talkplane_sip::mcptt::{Info, PRE_ESTABLISHED};
use talkplane_sip::{Dialog, Incoming, Message, Uri, header};

/// More would not fit in a message.
const MOST_UNACKNOWLEDGED: usize = 150;

fn model_in(info: &Info) -> Result<Option<Model>, Rejection> {
    match info.session_type.as_deref() {
        None | Some("adhoc") => Ok(None),
        Some("prearranged") => Ok(Some(Model::Prearranged)),
        Some("chat") => Ok(Some(Model::Chat)),

        Some(_) => Err(Rejection::new(
            403,
            "100 only prearranged, chat and ad hoc group calls are supported",
        )),
    }
}

fn wishes_in(message: &Message, info: &Info) -> AnswerMode {
    let is_manual =
        |name| message.header(name).map(|mode| header::bare(mode).eq_ignore_ascii_case("Manual"));
    let privileged = is_manual("Priv-Answer-Mode");
    AnswerMode {
        manual_answer: privileged.or(is_manual("Answer-Mode")),
        force_answer: privileged == Some(false),
        remotely_initiated: info.remotely_initiated == Some(true),
    }
}

impl Service {
    /// An INVITE outside any dialog (TS 24.379 8.2, 10.1.1, 10.1.2).
    pub(super) fn call(&mut self, request: &Incoming) -> Result<(), Rejection> {
        let (message, info) = (&request.message, Info::of(&request.message)?);
        let client = self.sender(request, info.client_id.as_deref())?;
        if uri_named("the Request-URI", message.uri())?.user == PRE_ESTABLISHED {
            return self.open_session(request, &info, client, None, |service, terms| {
                match terms.remote.floor {
                    Some(_) => Ok(service.system.pre_establish(client, terms)?),
                    None => Err(Rejection::new(
                        488,
                        "a pre-established session needs an offer with a floor control stream",
                    )),
                }
            });
        }
        model_in(&info)?;
        match self.ad_hoc_target(client, message, &info, self.indicators(&info)?.tier())? {
            Some((group, true)) => {
                self.open_session(request, &info, client, Some(group), |service, terms| {
                    Ok(service.system.call_ad_hoc(
                        &service.call_request(client, group, message, &info, terms)?,
                    )?)
                })
            }
            Some((group, false)) => self.call_group(request, &info, client, group),
            None if self.defer_for_membership(request, client, message, &info)? => Ok(()),
            None => self
                .target(client, message, &info)
                .and_then(|group| self.call_group(request, &info, client, group)),
        }
    }

    pub(super) fn call_group(
        &mut self,
        request: &Incoming,
        info: &Info,
        client: ClientKey,
        group: GroupKey,
    ) -> Result<(), Rejection> {
        self.open_session(request, info, client, Some(group), |service, terms| {
            Ok(service.system.request(&service.call_request(
                client,
                group,
                &request.message,
                info,
                terms,
            )?)?)
        })
    }

    /// Settles an INVITE's terms, has `admit` make its leg or pre-established session, and keeps its SIP side.
    fn open_session(
        &mut self,
        request: &Incoming,
        info: &Info,
        client: ClientKey,
        group: Option<GroupKey>,
        admit: impl FnOnce(&mut Self, NegotiatedMedia) -> Result<LegId, Rejection>,
    ) -> Result<(), Rejection> {
        let message = &request.message;
        let (offer, refresh) = (description_in(message)?, self.refresh_for(message)?);
        let terms = match &offer {
            Some(offer) => {
                self.terms(offer, None, (message, request.flow), client.user, group, None)
            }
            None => self.provisional_terms(message, request.flow),
        }?;
        if message.header("Contact").is_none() {
            return Err(Rejection::new(400, "the Contact header is missing"));
        } else if terms.remote.floor.is_none() && self.system.is_foreign(client) {
            return Err(Rejection::new(488, "a call between systems needs a floor control stream"));
        }
        let (asked, id) = (self.indicators(info)?, admit(self, terms)?);
        let identity = if group.is_some() {
            self.session_identity(id)
        } else {
            format!("{PRE_ESTABLISHED}-{}", id.0)
        };
        let mut session = Session::new(
            Phase::Called(Box::new(request.clone())),
            self.system.carrier_of(client),
            identity,
            refresh,
        );
        session.is_plain = *info == Info::default() && terms.remote.floor.is_none();
        session.asked = Some(asked).filter(|_| !self.system.is_foreign(client)).unwrap_or_default();
        session.awaits_answer = offer.is_none();
        let ours = offer.map_or_else(
            || self.offer(id, None, request.flow.remote.ip()),
            |offer| self.answer(&offer, id),
        );
        ours.into_iter().for_each(|ours| _ = session.describe(id, ours));
        self.sessions.insert(id, session);
        self.watch(id);
        if self.system.is_waiting(id) {
            self.endpoint.respond(request, message.response(100));
        }
        Ok(())
    }

    fn call_request(
        &self,
        client: ClientKey,
        group: GroupKey,
        message: &Message,
        info: &Info,
        terms: NegotiatedMedia,
    ) -> Result<CallRequest, Rejection> {
        let indicators = self.indicators(info)?;
        self.check_resource_priority(message, indicators, group)?;
        // A fault in what it says on the side is no reason to refuse a call for help.
        let is_urgent = indicators.tier() > Tier::Normal;
        let alias =
            info.alias.as_deref().map(|alias| id_in("functional-alias-URI", alias)).transpose();
        // Some clients dial the group's own ID, and call every call prearranged.
        let is_dialled =
            Uri::parse(message.uri()).is_ok_and(|uri| self.group_named(&uri) == Some(group));
        Ok(CallRequest {
            client,
            group,
            model: model_in(info)?.filter(|&model| !is_dialled || model != Model::Prearranged),
            indicators,
            broadcast: info.broadcast == Some(true),
            alias: alias.or_else(|fault| if is_urgent { Ok(None) } else { Err(fault) })?,
            position: position_in(message)
                .or_else(|fault| if is_urgent { Ok(None) } else { Err(fault) })?,
            importance: importance_in(info)?,
            wishes: wishes_in(message, info),
            terms,
            preset: None,
        })
    }

    /// The header alone declares nothing, so it must not claim a priority that the group does not have.
    fn check_resource_priority(
        &self,
        message: &Message,
        indicators: Indicators,
        group: GroupKey,
    ) -> Result<(), Rejection> {
        let claims = |tier| message.lists("Resource-Priority", self.resource_priority(tier));
        let is_urgent = indicators.tier().max(self.system.tier_of(group)) > Tier::Normal;
        if !is_urgent
            && !claims(Tier::Normal)
            && (claims(Tier::ImminentPeril) || claims(Tier::Emergency))
        {
            return Err(Rejection::new(
                403,
                "100 the Resource-Priority is for calls for help, and this is none",
            ));
        }
        Ok(())
    }

    pub(super) fn session_identity(&self, leg: LegId) -> String {
        self.system.leg(leg).map(|(leg, _)| System::session_name(leg.call)).unwrap_or_default()
    }

    /// The group that a request is for: by session identity, in its info, or in its Request-URI.
    pub(super) fn target(
        &mut self,
        client: ClientKey,
        message: &Message,
        info: &Info,
    ) -> Result<GroupKey, Rejection> {
        let request_uri = uri_named("the Request-URI", message.uri())?;
        if let Some(call) = System::call_named(&request_uri.user) {
            return Ok(self.system.call(call).ok_or(Refusal::NoSuchCall)?.group);
        }
        let uri = info
            .request_uri
            .as_deref()
            .map_or(Ok(request_uri), |text| uri_named("mcptt-request-uri", text))?;
        if let Some(group) = self.group_named(&uri) {
            return Ok(group);
        }
        self.system.check_not_cancelled(client, &uri.identity())?;
        Err(match uri.ip().is_some() || uri.host == self.settings.domain {
            true => Refusal::NoSuchGroup.into(),
            false => Rejection::new(404, "142 the group is not in a domain that this server knows"),
        })
    }

    /// Starts or leaves a call on a pre-established session (TS 24.379 10.1.1.2.2, 6.2.4.2).
    pub(super) fn refer(&mut self, request: &Incoming) -> Result<(), Rejection> {
        let (message, preset) = (&request.message, self.session_referred_to(request)?);
        let end = self.system.media_end(preset).filter(|end| end.group.is_none());
        let (client, terms) = end
            .and_then(|end| Some((end.client, end.terms?)))
            .ok_or_else(|| Rejection::new(403, "100 the session is not a pre-established one"))?;
        let mut referral = message.referral()?;
        // Some of what an INVITE would have had may be on the REFER itself.
        for name in ["Resource-Priority", "Answer-Mode", "Priv-Answer-Mode"] {
            referral = referral.with_each(name, message.headers(name));
        }
        match referral.method() {
            "BYE" => {
                let named = System::call_named(&uri_named("Refer-To", referral.uri())?.user);
                self.system.leave_preset_call(preset, named, parting_in(message))?;
            }
            "INVITE" => {
                let info = Info::of(&referral)?;
                let (group, is_new) = match self.ad_hoc_target(
                    client,
                    &referral,
                    &info,
                    self.indicators(&info)?.tier(),
                )? {
                    Some(target) => target,
                    None if self.defer_for_membership(request, client, &referral, &info)? => {
                        return Ok(());
                    }
                    None => (self.target(client, &referral, &info)?, false),
                };
                let asks = description_in(&referral)?
                    .map(|sdp| sdp.floor.is_some_and(|(_, options)| options.implicit_request));
                let terms = NegotiatedMedia {
                    implicit_request: asks.unwrap_or(terms.implicit_request),
                    ..terms
                };
                let call = self.call_request(client, group, &referral, &info, terms)?;
                let call = CallRequest {
                    preset: Some(preset),
                    position: call.position.or(position_in(message)?),
                    ..call
                };
                if is_new {
                    self.system.call_ad_hoc(&call)?
                } else {
                    self.system.request(&call)?
                };
                self.sessions
                    .get(preset)
                    .into_iter()
                    .for_each(|session| session.asked = call.indicators);
            }
            _ => return Err(Rejection::new(403, "100 only INVITE and BYE can be referred to")),
        }
        if message.tag("To").is_some() {
            self.dialog(preset).into_iter().for_each(|dialog| dialog.accept(request));
        }
        self.endpoint.respond(request, message.response(200).with("Refer-Sub", false));
        Ok(())
    }

    /// The session that a REFER is in, or that its Target-Dialog names (RFC 4538).
    fn session_referred_to(&mut self, request: &Incoming) -> Result<LegId, Rejection> {
        if let Some(tag) = request.message.tag("To") {
            return self.session_of(request, &tag);
        }
        let user = self.sender(request, None)?.user;
        let reference = request
            .message
            .header("Target-Dialog")
            .ok_or(Rejection::new(400, "the Target-Dialog header is missing"))?;
        // Clients differ on whose tag is the local one.
        let mut tags = ["remote-tag", "local-tag"]
            .into_iter()
            .filter_map(|name| header::parameter(reference, name));
        let id = tags.find_map(|tag| self.sessions.by_tag(&tag)).ok_or_else(no_such_dialog)?;
        let is_theirs = self.sessions.get(id).is_some_and(|session| session.client.user == user);
        let is_named =
            self.dialog(id).is_some_and(|dialog| dialog.call_id() == header::bare(reference));
        if is_theirs && is_named { Ok(id) } else { Err(no_such_dialog()) }
    }

    /// Answers a caller that has been admitted. On a pre-established session, Connect has done that.
    pub(super) fn accept(&mut self, id: LegId, acceptance: &Acceptance) {
        let Some(mut session) = self.sessions.remove_keeping_timer(id) else { return };
        let corrects = self.prepare_correction(id, &mut session);
        if let Acceptance::Without(absent) = acceptance {
            let info = session.follow_up.get_or_insert_default();
            info.unacknowledged =
                absent.iter().take(MOST_UNACKNOWLEDGED).map(|&user| self.id_of(user)).collect();
        }
        if let (Phase::Called(invite), Some((answer, _))) =
            (&session.phase, session.description.clone())
        {
            let (invite, domain) = (invite.clone(), &self.settings.domain);
            let response = self.success(&mut session, id, &invite, Some(answer), corrects, None);
            let response = acceptance
                .warning()
                .into_iter()
                .fold(response, |response, text| response.with_warning(domain, text));
            self.endpoint.accept(
                &invite,
                response.with_each("Record-Route", invite.message.headers("Record-Route")),
                Purpose::Session(id),
            );
            (session.phase, session.unacknowledged) =
                (Phase::Established(Box::new(Dialog::answering(&invite, &session.tag))), true);
            self.sessions.deadlines.set(id, self.now + session.refresh.due_in());
        }
        self.sessions.insert(id, session);
        self.catch_up(id);
    }

    pub(super) fn cancel(&mut self, request: &Incoming) -> Result<(), Rejection> {
        if !self.endpoint.knows_cancelled(request) {
            return Err(no_such_dialog());
        }
        self.endpoint.respond(request, request.message.response(200));
        self.cancel_deferred(request);
        if let Some(leg) = self.sessions.cancelled_by(request) {
            self.system.leave(leg, LeaveReason::Voluntary);
        }
        Ok(())
    }
}
