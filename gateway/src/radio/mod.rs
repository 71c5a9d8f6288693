//! A browser's MCPTT client, as a radio has it: groups that are listened to, calls, and one talk key.

mod affiliation;
mod channel;
mod channels;
mod emergencies;
mod key;
mod requests;
mod words;

pub(crate) use requests::{Heard, Item, News, SignInFailure};

use crate::protocol::{ChannelId, ChannelKind, Command, Floor, Person, Profile, Report};
use crate::roster::Roster;
use crate::settings::SipAccess;
use affiliation::Affiliation;
use channel::{CallNumber, Channel};
use channels::Channels;
use key::Press;
use requests::{Outcome, Requests, Target};
use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};
use talkplane_client::{
    Call, CallOptions, Error, Event, Notice, Position, Presence, Urgency, VoicePacket,
};
use talkplane_directory::{Protection, User};
use words::{cause_of, sentence};

/// The most reports that wait for a data channel that has yet to open. The newest stay.
const MAX_REPORTS: usize = 256;
/// How long a call may ring. The server has withdrawn it by then.
const RINGING_TIMEOUT: Duration = Duration::from_secs(32);
/// The Reason with which the server removes one member from a call. A radio that came back at once would undo that.
const EXPELLED: &str = "a dispatcher removed the user";

pub(crate) struct Radio {
    requests: Requests,
    roster: Arc<Roster>,
    profile: Option<Profile>,
    /// The groups that the page has last asked for. Nothing is played before it has asked.
    wanted: Option<Vec<ChannelId>>,
    channels: Channels,
    affiliation: Affiliation,
    press: Option<Press>,
    /// Who calls and waits for an answer, and since when.
    ringing: VecDeque<(Person, Instant)>,
    last_call: CallNumber,
    reports: VecDeque<Report>,
    /// Why the server no longer serves the client.
    failure: Option<String>,
}

/// What the session asks of it.
impl Radio {
    pub(crate) async fn sign_in(
        sip: SipAccess,
        user: &User,
        password: &str,
        roster: Arc<Roster>,
    ) -> Result<Self, SignInFailure> {
        let requests = Requests::sign_in(sip, user, password).await?;
        let (profile, wanted, channels, affiliation, press, ringing, last_call, reports, failure) =
            Default::default();
        Ok(Self {
            requests,
            roster,
            profile,
            wanted,
            channels,
            affiliation,
            press,
            ringing,
            last_call,
            reports,
            failure,
        })
    }

    pub(crate) async fn sign_out(mut self) {
        self.release().await;
        self.requests.sign_out().await;
    }

    pub(crate) fn user(&self) -> &str {
        self.requests.user()
    }

    /// Whether the talk key is down.
    pub(crate) fn is_keyed(&self) -> bool {
        self.press.is_some()
    }

    /// Whether a channel has an emergency, or `None` if its voice is not to be played.
    pub(crate) fn urgency_of(&self, channel: &str) -> Option<bool> {
        self.wanted.as_ref().and(self.channels.get(channel)).map(Channel::is_urgent)
    }

    /// Sends a packet of the microphone on, if the floor is ours.
    pub(crate) fn speak(&mut self, packet: VoicePacket, now: Instant) {
        if let Some(press) = self.press.as_ref().filter(|press| press.is_granted()) {
            self.channels.speak(press.channel(), packet, now);
        }
    }

    /// Waits for news. Nothing is lost if the wait is abandoned.
    pub(crate) async fn next_news(&mut self) -> News {
        self.requests.next().await
    }

    /// The next thing that the page has yet to be told.
    pub(crate) fn poll_report(&mut self) -> Option<Report> {
        self.wanted
            .as_ref()
            .and_then(|_| self.channels.poll_report())
            .or_else(|| self.reports.pop_front())
    }

    /// When [`Radio::advance`] next has something to do.
    pub(crate) fn deadline(&self) -> Option<Instant> {
        let join_at = self.channels.next_join().map(|(at, _)| at);
        let rings_until = self.ringing.front().map(|(_, since)| *since + RINGING_TIMEOUT);
        [
            join_at,
            rings_until,
            self.affiliation.deadline(),
            self.press.as_ref().and_then(Press::deadline),
        ]
        .into_iter()
        .flatten()
        .min()
    }

    /// Runs the timers that are due. It fails, with the cause, once the server no longer serves the client.
    pub(crate) async fn advance(&mut self, now: Instant) -> Result<(), String> {
        self.affiliation.advance(&mut self.requests, now);
        while let Some(id) =
            self.channels.next_join().filter(|(at, _)| now >= *at).map(|(_, id)| id.clone())
        {
            self.call(&id, Target::Group(id.clone()), CallOptions::default());
        }
        if self.press.as_ref().and_then(Press::deadline).is_some_and(|at| now >= at) {
            self.cut_off("The server does not answer.").await;
        }
        if self.ringing.pop_front_if(|(_, since)| now >= *since + RINGING_TIMEOUT).is_some() {
            self.tell_of_ringing();
        }
        self.failure.take().map_or(Ok(()), Err)
    }

    pub(crate) async fn set_profile(&mut self, profile: Profile, now: Instant) {
        let is_new = self.profile.as_ref() != Some(&profile);
        if is_new {
            self.tell(Report::Profile(profile.clone()));
            self.profile = Some(profile);
        }
        if let Some(wanted) = self.wanted.clone().filter(|_| is_new) {
            self.listen(wanted, now).await;
        }
    }

    /// Ends a press that the user has not ended, and says why.
    pub(crate) async fn cut_off(&mut self, cause: &str) {
        if let Some(press) = &self.press {
            self.tell(press.report(press.failure(cause.into())));
        }
        self.release().await;
    }

    pub(crate) async fn obey(&mut self, command: Command, now: Instant) {
        match command {
            Command::Pong | Command::SignOut => {}
            Command::Release => self.release().await,
            Command::Emergency { channel } => {
                self.raise_emergency(self.channels.effective(channel))
            }
            Command::Press { channel, number, broadcast } => {
                self.press(Press::new(self.channels.effective(channel), number), broadcast, now)
                    .await
            }
            Command::Listen { groups } => self.listen(groups, now).await,
            _ if self.requests.is_busy() => self.notice("Too many requests are under way.".into()),
            Command::CancelEmergency { channel } => {
                let channel = self.channels.effective(channel);
                let call = self.channels.get(&channel).and_then(Channel::call).cloned();
                self.requests.cancel_emergency(channel, call);
            }
            Command::CallPrivate { user } => {
                let user = self.roster.complete(&user);
                self.call_anew(ChannelKind::Private, self.roster.name(&user), Target::User(user));
            }
            Command::CallAdHoc { users } => {
                let users = Vec::from_iter(users.iter().map(|user| self.roster.complete(user)));
                let mut name =
                    Vec::from_iter(users.iter().take(3).map(|user| self.roster.name(user)))
                        .join(", ");
                name.extend((users.len() > 3).then(|| format!(" and {} more", users.len() - 3)));
                self.call_anew(ChannelKind::AdHoc, name, Target::Users(users));
            }
            Command::PickUp { accept } => {
                self.ringing.pop_front();
                self.requests.pick_up(accept);
                self.tell_of_ringing();
            }
            Command::End { channel } => self.end(channel, now).await,
            Command::Patch { groups } => self.patch(groups),
            Command::Locate { north, east } => match Position::from_degrees(north, east) {
                Some(position) => self.requests.locate(position),
                None => self.notice("The position is not on the Earth.".into()),
            },
        }
    }

    /// Follows what a task has told.
    pub(crate) async fn take(&mut self, Item(outcome): Item, now: Instant) {
        match outcome {
            Outcome::Invited(call) => self.take_invitation(*call, now).await,
            Outcome::Notice(notice) => self.take_notice(notice, now).await,
            Outcome::Called { channel, number, options, call } => {
                self.conclude_call(channel, number, &options, call, now).await
            }
            Outcome::Event { channel, number, .. }
                if !self.channels.get(&channel).is_some_and(|own| own.has_call(number)) => {}
            Outcome::Event { channel, event: Some(event), .. } => {
                self.take_event(&channel, &event).await
            }
            Outcome::Event { channel, event: None, .. } => self.lose_call(&channel, now).await,
            Outcome::Affiliations(presence) => self.take_affiliations(presence, now),
            Outcome::Urgency { channel, is_raised, kinds, problem } => {
                self.take_urgency(channel, is_raised, kinds, problem)
            }
            Outcome::Failed(text) => self.notice(text),
        }
    }
}

/// What the user does.
impl Radio {
    async fn listen(&mut self, groups: Vec<ChannelId>, now: Instant) {
        let Some(profile) = &self.profile else { return };
        let (audible, left) =
            self.channels.listen(&groups, (profile, &self.roster), self.wanted.is_none(), now);
        self.wanted = Some(groups);
        if self.press.as_ref().is_some_and(|press| self.channels.get(press.channel()).is_none()) {
            for call in &left {
                call.release().await;
            }
            self.cut_off("You are no longer on this group.").await;
        }
        self.affiliation.replace(audible, left);
    }

    async fn press(&mut self, press: Press, is_broadcast: bool, now: Instant) {
        self.release().await;
        let id = press.channel().clone();
        self.press = Some(press);
        let Some(channel) = self.channels.get(&id) else {
            return self.cut_off("You are not on this group.").await;
        };
        let is_group = matches!(channel.kind(), ChannelKind::Group | ChannelKind::Patch);
        let needs_call = is_broadcast || channel.call().is_none() && !channel.is_calling();
        if let Some(obstacle) = self.obstacle(&id) {
            self.cut_off(&obstacle).await;
        } else if is_broadcast && !is_group {
            self.cut_off("A broadcast needs a group.").await;
        } else if needs_call && self.requests.is_busy() {
            self.cut_off("Too many requests are under way.").await;
        } else if needs_call {
            let mut options = CallOptions::default();
            (options.implicit_request, options.broadcast) = (true, is_broadcast);
            self.call(&id, Target::Group(id.clone()), options);
        } else if !channel.is_calling() {
            self.request_floor(now).await;
        }
    }

    fn obstacle(&self, group: &ChannelId) -> Option<String> {
        self.profile.as_ref()?.groups.iter().find(|own| own.id == *group)?.obstacle.clone()
    }

    /// Asks for the floor in the call of the channel whose key is down.
    async fn request_floor(&mut self, now: Instant) {
        let Some(press) = &mut self.press else { return };
        let Some(call) = self.channels.get(press.channel()).and_then(Channel::call) else { return };
        press.note_request(now);
        call.request_floor().await;
        if call.is_full_duplex() {
            let id = press.channel().clone();
            self.take_event(&id, &Event::Granted(0)).await;
        }
    }

    async fn release(&mut self) {
        let Some(press) = self.press.take() else { return };
        let Some(channel) = self.channels.get(press.channel()) else { return };
        if let Some(call) = channel.call() {
            call.release().await;
        }
        if channel.is_held_as_broadcast() && !channel.is_calling() {
            self.call(
                press.channel(),
                Target::Group(press.channel().clone()),
                CallOptions::default(),
            );
        }
    }

    fn raise_emergency(&mut self, id: ChannelId) {
        let Some(channel) = self.channels.get(&id) else {
            return self.take_urgency(id, true, &[], Some("You are not on this group.".into()));
        };
        match (channel.call().cloned(), channel.group().cloned(), self.obstacle(&id)) {
            (Some(call), ..) => self.requests.upgrade(id, call),
            (None, Some(group), None) => {
                let mut options = CallOptions::default();
                (options.emergency, options.alert) = (true, true);
                self.call(&id, Target::Group(group), options);
            }
            (None, group, obstacle) => self.requests.alert(
                id,
                group,
                obstacle.unwrap_or("The call is not answered yet.".into()),
            ),
        }
    }

    fn next_number(&mut self) -> CallNumber {
        self.last_call.0 += 1;
        self.last_call
    }

    fn call(&mut self, id: &ChannelId, target: Target, options: CallOptions) {
        let number = self.next_number();
        if let Some(channel) = self.channels.change(id) {
            channel.begin_calling(number, self.requests.call(id.clone(), number, target, options));
        }
    }

    /// Makes a private or an ad hoc call, on a channel of its own.
    fn call_anew(&mut self, kind: ChannelKind, name: String, target: Target) {
        let id = ChannelId::from(format!("call-{}", self.next_number().0));
        if self.channels.get_or_add(&id, || Channel::new(id.clone(), kind, name, None)).is_none() {
            return self.notice("You are in too many calls.".into());
        }
        self.call(&id, target, CallOptions::default());
        self.tell(Report::Selected { channel: id });
    }

    async fn end(&mut self, id: ChannelId, now: Instant) {
        match self.channels.get(&id).map(Channel::kind) {
            Some(ChannelKind::Patch) => self.requests.unpatch(id),
            Some(kind @ (ChannelKind::Private | ChannelKind::AdHoc)) => {
                self.cut_off_on(&id, "The call has ended.").await;
                if let Some(call) =
                    self.channels.remove(&id, None).and_then(|mut own| own.leave(now))
                {
                    self.requests
                        .hang_up(call, kind == ChannelKind::AdHoc && !id.starts_with("sip:"));
                }
            }
            _ => {}
        }
    }

    /// A patch has the policy of one of its groups. That is a protected one if there is any, so that none loses by it.
    fn patch(&mut self, groups: Vec<ChannelId>) {
        let is_protected = |id: &&ChannelId| {
            self.roster.group(id).is_some_and(|own| own.protection != Protection::None)
        };
        let template = groups
            .iter()
            .find(is_protected)
            .or(groups.iter().find(|id| self.roster.group(id).is_some()));
        match (
            groups.iter().find_map(|id| self.obstacle(id)),
            template.filter(|_| groups.len() > 1),
        ) {
            (Some(obstacle), _) => self.notice(format!("Cannot patch. {obstacle}")),
            (None, None) => {
                self.notice("A patch takes two groups or more, one of them this system's.".into())
            }
            (None, Some(template)) => {
                let id = self.roster.complete(&format!("patch-{:08x}", rand::random::<u32>()));
                self.requests.patch(id, template.clone(), groups);
            }
        }
    }
}

/// What the server does.
impl Radio {
    async fn take_invitation(&mut self, call: Call, now: Instant) {
        let (number, caller) = (self.next_number(), self.roster.person(call.caller()).name);
        let group = ChannelId::from(call.group());
        let id = if call.is_private() {
            format!("call-{}", number.0).into()
        } else {
            self.channels.of_group(&group).unwrap_or(group)
        };
        let make = || match self.roster.group(&id) {
            _ if call.is_private() => Channel::new(id.clone(), ChannelKind::Private, caller, None),
            Some(_) => Channel::new(id.clone(), ChannelKind::Group, self.roster.name(&id), None),
            None => {
                Channel::new(id.clone(), ChannelKind::AdHoc, format!("Call from {caller}"), None)
            }
        };
        if self.channels.get_or_add(&id, make).is_none() {
            return self.requests.hang_up(call.into(), false);
        }
        self.join(&id, number, call.into(), false, now).await;
        self.channels.take_up_early_urgencies();
    }

    async fn conclude_call(
        &mut self,
        id: ChannelId,
        number: CallNumber,
        options: &CallOptions,
        call: Result<Box<Call>, Error>,
        now: Instant,
    ) {
        let Some(channel) = self.channels.change(&id).filter(|own| own.is_calling_as(number))
        else {
            return call.into_iter().for_each(|call| self.requests.hang_up(call.into(), false));
        };
        channel.end_calling();
        let cause = match call {
            Ok(call) => {
                self.join(&id, number, call.into(), options.broadcast, now).await;
                return if options.emergency {
                    self.take_urgency(id, true, &[Urgency::Emergency, Urgency::Alert], None)
                };
            }
            Err(error) => cause_of(&error),
        };
        channel.note_failure(&cause, now);
        let (group, is_standing, has_call) =
            (channel.group().cloned(), channel.is_standing(), channel.call().is_some());
        if options.emergency {
            self.requests.alert(id.clone(), group, cause.clone());
        }
        if self.press.as_ref().is_some_and(Press::waits_for_call) {
            self.cut_off_on(&id, &cause).await;
        }
        if !is_standing && !has_call {
            self.channels.remove(&id, Some(cause));
        }
    }

    /// Puts a call on a channel. A press there goes on in it, and without one any floor that came with it is given back.
    async fn join(
        &mut self,
        id: &ChannelId,
        number: CallNumber,
        call: Arc<Call>,
        is_our_broadcast: bool,
        now: Instant,
    ) {
        let events = self.requests.follow(id.clone(), number, call.clone()).await;
        let Some(channel) = self.channels.change(id) else { return };
        channel.join(number, call.clone(), is_our_broadcast, events, now);
        if self.press.as_ref().is_some_and(|press| press.channel() == id) {
            return self.request_floor(now).await;
        }
        let must_rejoin = channel.is_held_as_broadcast();
        call.release().await;
        if must_rejoin {
            self.call(id, Target::Group(id.clone()), CallOptions::default());
        }
    }

    async fn take_event(&mut self, id: &ChannelId, event: &Event) {
        let Some(channel) = self.channels.change(id) else { return };
        channel.note_event(event, &self.roster);
        let has_floor = channel.call().is_some_and(|call| call.has_floor());
        let Some(press) = self.press.as_mut().filter(|press| press.channel() == id) else { return };
        let Some(floor) = press.follow(event, has_floor) else { return };
        let is_over = matches!(floor, Floor::Denied { .. } | Floor::Revoked { .. });
        let report = press.report(floor);
        self.tell(report);
        if is_over {
            self.release().await;
        }
    }

    async fn lose_call(&mut self, id: &ChannelId, now: Instant) {
        let Some(channel) = self.channels.change(id) else { return };
        let ending = channel.leave(now).and_then(|call| call.ending().map(str::to_string));
        // A call of ours that is under way has taken this one's place.
        if channel.is_calling() {
            return;
        }
        let cause = ending.as_ref().map_or("The call has ended.".into(), |cause| {
            sentence(&format!("the call has ended: {cause}"))
        });
        if !channel.is_standing() {
            self.channels.remove(id, Some(cause.clone()));
        } else if ending.as_deref() == Some(EXPELLED) {
            channel.give_up("A dispatcher has taken you out of the call.".into());
        }
        self.cut_off_on(id, &cause).await;
    }

    async fn cut_off_on(&mut self, channel: &ChannelId, cause: &str) {
        if self.press.as_ref().is_some_and(|press| press.channel() == channel) {
            self.cut_off(cause).await;
        }
    }

    fn take_affiliations(&mut self, presence: Result<Presence, Error>, now: Instant) {
        let is_current = self.affiliation.conclude(now);
        let presence = match presence {
            Ok(presence) => presence,
            Err(Error::Refused { status: 404, .. }) => {
                return self.failure = Some("The server has signed you out.".into());
            }
            Err(error @ Error::Refused { status: ..500, .. }) => {
                return self.notice(format!("Cannot listen. {}", cause_of(&error)));
            }
            Err(error) => return self.failure = Some(cause_of(&error)),
        };
        let has = |id: &ChannelId| {
            presence.groups.iter().chain(&presence.pending).any(|own| *own == **id)
        };
        let missing = self
            .channels
            .listened()
            .filter(|id| is_current && !has(id) && self.obstacle(id).is_none());
        for id in Vec::from_iter(missing.cloned()) {
            let problem = "The server does not have you on this group, so you miss its calls.";
            self.channels
                .change(&id)
                .into_iter()
                .for_each(|channel| channel.give_up(problem.into()));
        }
    }

    /// Follows the outcome of our own emergency, of which the server tells only the others.
    fn take_urgency(
        &mut self,
        id: ChannelId,
        is_raised: bool,
        kinds: &[Urgency],
        problem: Option<String>,
    ) {
        let user = self.roster.person(Some(self.requests.user()));
        if let Some(channel) = self.channels.change(&id) {
            kinds.iter().for_each(|&kind| channel.note_own_urgency(kind, is_raised, user.clone()));
        }
        match problem {
            _ if is_raised => {
                self.tell(Report::Emergency { channel: id, raised: !kinds.is_empty(), problem })
            }
            Some(problem) if kinds.is_empty() => {
                self.notice(format!("Cannot cancel the emergency. {problem}"))
            }
            Some(problem) => self.notice(format!(
                "Your alert is cancelled, but a dispatcher must end your emergency. {problem}"
            )),
            None => {}
        }
    }

    async fn take_notice(&mut self, notice: Notice, now: Instant) {
        match notice {
            Notice::Urgency { group, kind, active, by, .. } => {
                self.channels.note_urgency(&group, kind, active, self.roster.person(by.as_deref()))
            }
            Notice::PrivateUrgency { with, kind, active, .. } => {
                let user = self.roster.person(with.as_deref());
                self.channels.note_urgency(&user.id.clone(), kind, active, user)
            }
            Notice::Ringing { caller, .. } | Notice::PrivateRinging { caller, .. } => {
                self.ringing.push_back((self.roster.person(caller.as_deref()), now));
                self.tell_of_ringing();
            }
            Notice::Missed(caller) => {
                let caller = self.roster.person(caller.as_deref());
                self.ringing.retain(|(own, _)| *own != caller);
                self.tell_of_ringing();
                self.notice(format!("You have missed a call from {}.", caller.name));
            }
            Notice::RegroupFormed { regroup, template, groups } => {
                let (id, groups) =
                    (ChannelId::from(regroup), groups.into_iter().map(Into::into).collect());
                self.channels.patch(id.clone(), template.as_deref(), groups, &self.roster, now);
                // A merged call goes on under its old group's name, until we join it under the new one.
                if self.channels.has_call_below(&id) {
                    self.call(&id, Target::Group(id.clone()), CallOptions::default());
                }
            }
            Notice::RegroupCancelled(regroup) => {
                let id = regroup.into();
                self.cut_off_on(&id, "The patch has been undone.").await;
                self.channels.unpatch(&id, now);
            }
            Notice::GroupSelected { group, by } => {
                let (by, name) = (self.roster.person(by.as_deref()).name, self.roster.name(&group));
                self.notice(format!("{by} has put you on {name}."));
                self.tell(Report::Selected { channel: group.into() });
            }
            Notice::CallBackRequested { by, .. } => {
                self.notice(format!("{} asks you to call back.", self.roster.name(&by)))
            }
            Notice::Unanswered(users) => {
                let names =
                    Vec::from_iter(users.iter().take(10).map(|user| self.roster.name(user)));
                self.notice(format!("No answer from {}.", names.join(", ")));
            }
            _ => {}
        }
    }

    fn tell_of_ringing(&mut self) {
        self.tell(Report::Ringing {
            callers: self.ringing.iter().map(|(caller, _)| caller.clone()).collect(),
        });
    }

    fn notice(&mut self, text: String) {
        self.tell(Report::Notice { text });
    }

    fn tell(&mut self, report: Report) {
        self.reports.drain(..(self.reports.len() + 1).saturating_sub(MAX_REPORTS));
        self.reports.push_back(report);
    }
}
