//! The one way in to the procedures: each request goes to the part that it is for.

use crate::clocks::Clocks;
use crate::controlling::restart;
use crate::controlling::{
    Availability, Context, DeclarationKey, Holdings, MigrationMode, Snapshots, Urgency, View,
    access, ad_hoc, dispatcher, emergency, foreign, group_call, inbox, media_events, migration,
    participation, partners, private, reconciliation, reconfigure, regroup, release, restore,
    reunion, slices, teardown,
};
use crate::criteria::ParticipantCriteria;
use crate::effect::{Effect, GrantedGroups, PartnerRequest, RequestId, Roster};
use crate::indicators::Indicators;
use crate::media::{NegotiatedMedia, NodeId};
use crate::placement::Capacity;
use crate::refusal::{LeaveReason, Refusal, ReleaseCause};
use crate::request::{
    Answer, CallBack, GroupCallRequest, Offer, PrivateCallRequest, RegroupRequest,
};
use crate::stored::{CallRemains, MediaRemains, SavedFloor};
use crate::stored::{
    SavedAdHocGroup, SavedAliases, SavedCall, SavedEmergency, SavedMedia, SavedRegroup,
    SavedService,
};
use std::collections::BTreeSet;
use std::net::IpAddr;
use std::time::Instant;
use talkplane_dataplane::table::{CallId, Event, LegId, Tier};
use talkplane_directory::{
    AdHoc, ClientKey, Directory, Edit, GroupKey, Id, PartnerKey, Position, PrivateCallPolicy,
    UserKey,
};

type Outcome<T = ()> = Result<T, Refusal>;

/// One MCPTT system: its participating, controlling and non-controlling functions.
///
/// It has no logic of its own. A [`LegId`] names a session: a leg's own, or a pre-established one.
pub struct System(pub(crate) Context);

/// The system as a whole.
impl System {
    /// Makes a system that has no media node yet. It is a cluster's if it is given a `segment_size`.
    pub fn new(directory: Directory, segment_size: Option<usize>, now: Instant) -> Self {
        Self(Context::new(directory, segment_size, now))
    }

    /// Has a single server spread a call over its workers, from this many legs on one.
    pub fn set_segment_size(&mut self, legs: usize) {
        self.0.placement.set_segment_size(legs);
    }

    pub fn directory(&self) -> &Directory {
        &self.0.directory
    }

    /// The state, to read.
    pub fn view(&self) -> View<'_> {
        View(&self.0)
    }

    /// The state, to store.
    pub fn snapshots(&self) -> Snapshots<'_> {
        Snapshots(&self.0)
    }

    pub fn next_effect(&mut self) -> Option<Effect> {
        self.0.out.next_effect()
    }

    pub fn has_effects(&self) -> bool {
        self.0.out.has_effects()
    }

    /// Moves the clock on, and runs the timers that are due.
    pub fn advance(&mut self, now: Instant) {
        self.set_time(now);
        while self.run_timer() {}
    }

    /// Moves the clock on, and runs no timer.
    pub fn set_time(&mut self, now: Instant) {
        self.0.out.set_time(now);
    }

    /// Runs the earliest timer that is due. False if none is.
    pub fn run_timer(&mut self) -> bool {
        let timer = self.0.out.next_due();
        timer.map(|timer| self.run(|cx| inbox::expire(cx, timer))).is_some()
    }

    /// Does a slice of the work on large groups, and makes its payer the present one. False if none waits.
    pub fn work(&mut self, urgency: Urgency) -> bool {
        self.run(|cx| slices::work(cx, urgency))
    }

    /// Sets on whose account the work goes that requests from now on leave.
    pub fn set_payer(&mut self, payer: Option<UserKey>) {
        self.0.backlog.set_payer(payer);
    }

    /// Sets the policy of the private calls that start from now on.
    pub fn set_private_call_policy(&mut self, policy: PrivateCallPolicy) {
        self.0.private_policy = policy;
    }

    /// Starts or stops refusing new calls of normal priority.
    pub fn set_draining(&mut self, is_draining: bool) {
        if self.0.availability != Availability::Closed {
            self.0.availability =
                if is_draining { Availability::Draining } else { Availability::Open };
        }
    }

    /// Ends every call and session, and refuses new ones.
    pub fn close(&mut self) {
        self.run(|cx| {
            cx.availability = Availability::Closed;
            for call in cx.calls.ids() {
                release::release_call(cx, call, ReleaseCause::Closing);
            }
            for session in cx.sessions.ids() {
                cx.sessions.end(session, &mut cx.placement, &mut cx.out);
            }
            cx.ad_hoc.keys().into_iter().for_each(|group| ad_hoc::retire(cx, group));
        });
    }

    /// Ends what the next run could not take up, which is calls in set-up and invitations, and refuses new calls.
    pub fn prepare_restart(&mut self) {
        self.run(restart::prepare);
    }

    /// Applies edits that have been checked. The clients of removed users and partners have signed out already.
    pub fn reconfigure(&mut self, edits: &[Edit], policy: AdHoc) {
        self.run(|cx| reconfigure::apply(cx, edits, policy));
    }

    /// Does a slice of what an edit needs first. True once it is ready for [`Self::reconfigure`].
    pub fn prepare(&mut self, edit: &Edit) -> bool {
        self.run(|cx| reconfigure::prepare(cx, edit))
    }

    /// Tells a client at once of the end of its calls, which would otherwise wait for its turn.
    ///
    /// It comes before a client's own call, which may need the session that such a call had.
    pub fn free_ended_legs(&mut self, client: ClientKey) {
        self.run(|cx| teardown::free_ended_legs(cx, client));
    }

    /// Runs a procedure, and delivers the messages that it leaves.
    fn run<T>(&mut self, procedure: impl FnOnce(&mut Context) -> T) -> T {
        let outcome = procedure(&mut self.0);
        inbox::deliver(&mut self.0);
        outcome
    }
}

/// What clients ask of the participating function.
impl System {
    /// Signs a client in, or notes that it has been heard from again. Its media will probably come from `hosts`.
    pub fn sign_in(&mut self, client: ClientKey, hosts: Vec<IpAddr>, manual_answer: Option<bool>) {
        self.run(|cx| cx.clients.sign_in(client, hosts, manual_answer, &cx.directory, &mut cx.out));
    }

    pub fn sign_out(&mut self, client: ClientKey) {
        self.run(|cx| release::sign_out(cx, client));
    }

    /// Takes a location report.
    pub fn locate(&mut self, client: ClientKey, position: Option<Position>) {
        self.run(|cx| cx.clients.locate(client, position, &mut cx.out));
    }

    /// Replaces the groups of each of `targets`, which are one user's clients.
    pub fn set_affiliations(
        &mut self,
        by: ClientKey,
        targets: &[ClientKey],
        groups: &[Id],
    ) -> Outcome {
        self.run(|cx| cx.clients.set_affiliations(by, targets, groups, &cx.directory, &mut cx.out))
    }

    /// Replaces the functional aliases of a client's user.
    pub fn set_aliases(&mut self, client: ClientKey, aliases: &[Id], takes_over: bool) -> Outcome {
        self.0.clients.require(client)?;
        self.run(|cx| cx.aliases.set(client.user, aliases, takes_over, &cx.directory, &mut cx.out))
    }

    /// Makes an alias the one that a client's user takes into these groups' calls, or ends that.
    pub fn bind_alias(
        &mut self,
        client: ClientKey,
        alias: &Id,
        groups: &[GroupKey],
        binds: bool,
    ) -> Outcome {
        let cx = &mut self.0;
        cx.clients.require(client)?;
        cx.aliases.bind(client.user, alias, groups, binds, &cx.directory)?;
        cx.out.effect(Effect::UserChanged(client.user));
        Ok(())
    }

    /// Asks another user to select a group.
    pub fn select_group(&mut self, by: ClientKey, target: UserKey, group: GroupKey) -> Outcome {
        self.run(|cx| {
            cx.selections.select(by, target, group, &mut cx.clients, &cx.directory, &mut cx.out)
        })
    }

    /// Takes the answer to such a request. The first of the user's clients to give one decides.
    pub fn group_selected(&mut self, client: ClientKey, success: bool) -> Outcome {
        let was_asked = self.run(|cx| {
            cx.selections.conclude(
                client.user,
                success,
                &mut cx.clients,
                &cx.directory,
                &mut cx.out,
            )
        });
        if was_asked { Ok(()) } else { Err(Refusal::NotAsked) }
    }

    /// Sets up a pre-established session.
    pub fn pre_establish(&mut self, client: ClientKey, media: NegotiatedMedia) -> Outcome<LegId> {
        let cx = &mut self.0;
        cx.clients.require(client)?;
        access::check_not_closed(cx)?;
        let group = cx.clients.groups_of(client).next();
        cx.sessions.establish(client, group, media, &mut cx.placement, &cx.directory, &mut cx.out)
    }
}

/// What clients ask of the controlling function.
impl System {
    /// Starts or joins a group's call, and returns the client's leg.
    pub fn call_group(&mut self, request: &GroupCallRequest) -> Outcome<LegId> {
        self.run(|cx| group_call::request(cx, request))
    }

    /// Makes a private call, and returns the caller's leg.
    pub fn call_private(&mut self, request: &PrivateCallRequest) -> Outcome<LegId> {
        self.run(|cx| private::request(cx, request))
    }

    /// Takes a client's word that it rings.
    pub fn ringing(&mut self, session: LegId) {
        self.run(|cx| private::ringing(cx, session));
    }

    /// Passes a step of a call-back request on to a user.
    pub fn call_back(&mut self, client: ClientKey, to: &Id, call_back: CallBack) -> Outcome {
        self.run(|cx| private::relay_call_back(cx, client, to, call_back))
    }

    /// Takes a client's answer to an offer of ours.
    pub fn answered(&mut self, session: LegId, answer: &Answer) {
        self.run(|cx| participation::answered(cx, session, answer));
    }

    /// Takes a client's answer to the offer that follows [`Effect::Migrated`].
    pub fn followed(&mut self, session: LegId, answer: &Answer) {
        self.run(|cx| {
            migration::arrived(cx, session);
            participation::answered_with_new_keys(cx, session, answer);
            migration::followed(cx, session);
        });
    }

    /// Whether a participant may make the change of priority that comes with an offer.
    pub fn check_offer(&mut self, session: LegId, offer: &Offer) -> Outcome {
        self.run(|cx| participation::check_offer(cx, session, offer.speaker, offer.indicators))
    }

    /// Takes a client's new offer.
    pub fn offered(&mut self, session: LegId, offer: Offer) -> Outcome {
        self.run(|cx| participation::offered(cx, session, offer))
    }

    /// Takes a key that a phone has told of by SIP.
    pub fn press_key(&mut self, session: LegId, key: char) {
        self.run(|cx| participation::press_key(cx, session, key));
    }

    /// Notes whether a client listens to the multicast bearer of a group's call.
    pub fn set_on_bearer(&mut self, client: ClientKey, group: GroupKey, listens: bool) {
        self.run(|cx| crate::controlling::multicast::note_listening(cx, client, group, listens));
    }

    /// Ends a session whose client has left, declined or failed.
    pub fn leave(&mut self, session: LegId, reason: LeaveReason) {
        self.run(|cx| release::end_session(cx, session, reason));
    }

    /// Takes a client out of the call that its pre-established session carries, and keeps the session.
    pub fn leave_carried_call(
        &mut self,
        session: LegId,
        call: Option<CallId>,
        reason: LeaveReason,
    ) -> Outcome {
        self.run(|cx| release::leave_carried_call(cx, session, call, reason))
    }

    /// Invites anew a client that has forgotten a session.
    pub fn replace(&mut self, session: LegId) {
        self.run(|cx| release::replace_session(cx, session));
    }

    /// Invites anew a client that will not take its session's new port or keys.
    pub fn renew(&mut self, session: LegId) {
        self.run(|cx| release::renew_session(cx, session));
    }

    /// Takes an alert or a cancellation outside a call's own signalling.
    pub fn signal(
        &mut self,
        client: ClientKey,
        group: GroupKey,
        asked: Indicators,
        alias: Option<&Id>,
        position: Option<Position>,
    ) -> Outcome {
        self.run(|cx| emergency::signal(cx, client, group, asked, alias, position))
    }

    /// Forms a regroup. A request that gets an ID waits for partners.
    pub fn regroup(&mut self, request: RegroupRequest) -> Outcome<Option<RequestId>> {
        self.run(|cx| regroup::request(cx, request))
    }

    pub fn cancel_regroup(&mut self, client: ClientKey, id: &Id) -> Outcome {
        self.run(|cx| regroup::cancel(cx, client, id))
    }

    /// Refuses a request for a regroup that was cancelled, and tells its client of that again.
    pub fn check_not_cancelled(&mut self, client: ClientKey, id: &str) -> Outcome {
        self.run(|cx| regroup::check_not_cancelled(cx, client, id))
    }

    /// Forms an ad hoc group, which goes again at once unless a call or an alert is started on it.
    pub fn form_ad_hoc(
        &mut self,
        client: ClientKey,
        participants: ParticipantCriteria,
        position: Option<Position>,
        is_secured: bool,
    ) -> Outcome<GroupKey> {
        self.run(|cx| ad_hoc::form(cx, client, participants, position, is_secured))
    }

    /// Asks partners for their members of a new ad hoc group, once it has its call or alert.
    pub fn share_ad_hoc(&mut self, group: GroupKey) {
        self.run(|cx| ad_hoc::ask_partners(cx, group));
    }

    /// Changes an ad hoc group's participants or criteria. Returns those who could not be added.
    pub fn modify_ad_hoc(
        &mut self,
        user: UserKey,
        group: GroupKey,
        change: ParticipantCriteria,
    ) -> Outcome<Vec<Id>> {
        self.run(|cx| ad_hoc::modify(cx, user, group, change))
    }
}

/// What dispatchers ask.
impl System {
    /// Starts an ad hoc call in the server's own name.
    pub fn start_call(
        &mut self,
        participants: ParticipantCriteria,
        priority: Tier,
    ) -> Outcome<CallId> {
        self.run(|cx| dispatcher::start_call(cx, participants, priority))
    }

    pub fn end_call(&mut self, call: CallId) -> Outcome {
        self.run(|cx| dispatcher::dismiss(cx, call))
    }

    pub fn remove_participant(&mut self, call: CallId, user: UserKey) -> Outcome {
        self.run(|cx| dispatcher::remove_participant(cx, call, user))
    }

    /// Revokes the floor from one user, or from whoever talks.
    pub fn revoke_floor(&mut self, call: CallId, user: Option<UserKey>) -> Outcome {
        self.run(|cx| dispatcher::revoke_floor(cx, call, user, None))
    }

    /// Revokes the floor for one talk burst, if that still goes on, and is this user's if one is named.
    pub fn revoke_burst(&mut self, call: CallId, user: Option<UserKey>, burst: u64) -> Outcome {
        self.run(|cx| dispatcher::revoke_floor(cx, call, user, Some(burst)))
    }

    /// Ends what one user has declared in a group or a private call, and leaves what others have.
    pub fn cancel_declaration(&mut self, declaration: DeclarationKey) {
        self.run(|cx| dispatcher::cancel_declaration(cx, declaration));
    }

    /// Ends a group's emergency or imminent peril, and all its alerts.
    pub fn cancel_emergency(&mut self, group: GroupKey) -> Outcome {
        self.run(|cx| dispatcher::cancel_emergency(cx, group))
    }
}

/// What concerns partners.
impl System {
    pub fn partner_up(&mut self, partner: PartnerKey, host: IpAddr, is_foreign: bool) {
        self.run(|cx| partners::up(cx, partner, host, is_foreign));
    }

    /// Signs in a user of a partner that makes one INVITE for each.
    pub fn foreign_member(&mut self, partner: PartnerKey, id: &Id) -> Outcome<ClientKey> {
        self.run(|cx| foreign::member(cx, partner, id))
    }

    /// Notes that such a partner tells us who is affiliated, so that only those are invited.
    pub fn note_publishing(&mut self, partner: PartnerKey) {
        self.0.partners.note_publishing(partner);
    }

    /// The mirror through which such a partner reaches one of our users in its group.
    pub fn mirror_to(
        &mut self,
        partner: PartnerKey,
        group: &Id,
        user: UserKey,
    ) -> Outcome<GroupKey> {
        self.run(|cx| foreign::mirror_to(cx, partner, group, user))
    }

    pub fn partner_down(&mut self, partner: PartnerKey, has_restarted: bool) {
        self.run(|cx| partners::down(cx, partner, has_restarted));
    }

    /// Signs in the user that a partner speaks for, perhaps on a group. Without an ID, it speaks for itself.
    pub fn partner_user(
        &mut self,
        partner: PartnerKey,
        id: Option<&Id>,
        group: Option<GroupKey>,
    ) -> Outcome<ClientKey> {
        self.run(|cx| partners::user(cx, partner, id, group))
    }

    /// Asks a partner whether a user is a member of its group, unless that is known or the group is ours.
    pub fn inquire(&mut self, user: UserKey, group: &Id) -> Outcome<Option<RequestId>> {
        let cx = &mut self.0;
        cx.remote_affiliations.inquire(user, group, &cx.clients, &cx.directory, &mut cx.out)
    }

    /// Takes a partner's answer to [`Effect::Ask`], or its silence.
    pub fn partner_answered(
        &mut self,
        partner: PartnerKey,
        request: &PartnerRequest,
        outcome: Outcome<GrantedGroups>,
    ) {
        self.run(|cx| partners::answered(cx, partner, request, outcome));
    }

    /// Takes a partner's word that one of its ad hoc groups or regroups is over.
    pub fn partner_released(&mut self, partner: PartnerKey, group: &Id) {
        self.run(|cx| partners::released(cx, partner, group));
    }

    /// Takes a partner's report of whom it has for a temporary group of ours.
    pub fn take_roster(
        &mut self,
        partner: PartnerKey,
        group: &Id,
        change: Roster,
        users: &[Id],
    ) -> Outcome {
        self.run(|cx| partners::take_roster(cx, partner, group, change, users))
    }

    /// Finds our members of a partner's ad hoc group.
    pub fn host_ad_hoc(
        &mut self,
        partner: PartnerKey,
        group: &Id,
        participants: ParticipantCriteria,
        template: Option<Id>,
    ) -> Outcome {
        self.run(|cx| ad_hoc::host(cx, partner, group, participants, template))
    }

    /// Takes on the priority that a group's controlling system has stated in its answer on a session.
    pub fn adopt_priority(&mut self, session: LegId, stated: Indicators) {
        self.run(|cx| emergency::adopt(cx, session, stated));
    }
}

/// What concerns media nodes.
impl System {
    /// Adds a node, which takes no calls until it is opened. One that is known already stays as it is.
    pub fn add_node(&mut self, id: NodeId, capacity: Capacity) {
        self.0.placement.add_node(id, capacity, &mut self.0.out);
    }

    /// Sets whether new calls may be put on a node.
    pub fn open_node(&mut self, id: NodeId, is_open: bool) {
        reconciliation::open_node(&mut self.0, id, is_open);
    }

    /// Sets whether the cluster has a node of the first release. New legs then keep to the codecs that it knows.
    pub fn set_has_older_nodes(&mut self, has_older_nodes: bool) {
        self.0.has_older_nodes = has_older_nodes;
    }

    /// Takes in the load that a node's workers and mixers have measured.
    pub fn set_loads(&mut self, id: NodeId, loads: talkplane_dataplane::Loads) {
        self.0.placement.set_loads(id, loads);
    }

    /// Removes a node. False while anything is on it.
    pub fn remove_node(&mut self, id: NodeId) -> bool {
        self.0.placement.remove_node(id, &mut self.0.out)
    }

    /// Moves calls off a node that is not open, until about `budget` sessions have been.
    pub fn evacuate(&mut self, node: NodeId, mode: MigrationMode, budget: usize) {
        self.run(|cx| migration::evacuate(cx, node, mode, budget));
    }

    /// Brings a node that has been out of touch in line with what it should have. That is urgent work, in slices.
    pub fn reconcile(&mut self, node: NodeId, held: Holdings, talkers: &BTreeSet<LegId>) {
        self.run(|cx| reconciliation::reconcile(cx, node, held, talkers));
    }

    /// Whether a node is still being compared with what it should have, and so takes no new calls.
    pub fn is_reconciling(&self) -> bool {
        !self.0.comparisons.is_empty()
    }

    pub fn media_event(&mut self, event: Event) {
        self.run(|cx| media_events::handle(cx, event));
    }

    /// Ends the call of a segment for which the data plane has refused a command.
    pub fn media_failed(&mut self, segment: CallId) {
        self.run(|cx| {
            release::release_call(cx, cx.placement.call_of(segment), ReleaseCause::Failed)
        });
    }
}

/// Taking up what was stored, in this order. False means that a record no longer holds.
impl System {
    pub fn restore_regroup(&mut self, saved: SavedRegroup) -> bool {
        self.run(|cx| restore::regroup(cx, saved))
    }

    /// Gives a client that has just signed in its settings and groups.
    pub fn restore_service(&mut self, client: ClientKey, saved: &SavedService) {
        self.run(|cx| cx.clients.restore(client, saved, &cx.directory, &mut cx.out));
    }

    pub fn restore_aliases(&mut self, user: UserKey, saved: SavedAliases) {
        let is_signed_in = self.0.clients.of(user).next().is_some();
        self.run(|cx| cx.aliases.restore(user, saved, is_signed_in, &cx.directory, &mut cx.out));
    }

    pub fn restore_position(&mut self, saved: &SavedMedia) {
        self.run(|cx| restore::position(cx, saved));
    }

    pub fn restore_ad_hoc_group(&mut self, saved: SavedAdHocGroup) -> bool {
        self.run(|cx| restore::ad_hoc_group(cx, saved))
    }

    pub fn restore_emergency(&mut self, saved: SavedEmergency, clocks: Clocks) -> bool {
        self.run(|cx| restore::emergency(cx, saved, clocks))
    }

    /// Leaves out the IDs that an earlier run or leader may have used.
    pub fn skip_ids(&mut self, ceiling: u64) {
        self.0.out.skip_ids(ceiling);
    }

    pub fn restore_call(&mut self, id: CallId, saved: SavedCall, clocks: Clocks) -> bool {
        self.run(|cx| restore::call(cx, id, saved, clocks))
    }

    /// Takes up what a session carries, and returns its client.
    pub fn restore_media(&mut self, session: LegId, saved: SavedMedia) -> Option<ClientKey> {
        self.run(|cx| restore::media(cx, session, saved))
    }

    /// Has a session offered again before a worker has it, since the address in its SDP is no longer ours.
    pub fn restore_as_moved(&mut self, session: LegId) {
        self.0.placement.set_migrating(session, true);
    }

    pub fn restore_floor(&mut self, id: CallId, saved: SavedFloor) {
        restart::floor(&mut self.0, id, saved);
    }

    /// Has the client of a session that could not be taken up invited again, if its call goes on.
    pub fn displace(&mut self, remains: &MediaRemains) {
        restore::displace(&mut self.0, remains);
    }

    /// Puts a call that could not be taken up in the history. It had these users, and lasted until about `ended`.
    pub fn write_off(
        &mut self,
        id: CallId,
        remains: CallRemains,
        users: BTreeSet<Id>,
        ended: Instant,
        clocks: Clocks,
    ) {
        restore::write_off(&mut self.0, id, remains, users, (ended, clocks));
    }

    /// Declares and raises here whatever another leader has of a group's emergency state.
    pub fn merge_emergency(&mut self, saved: SavedEmergency) {
        self.run(|cx| reunion::emergency(cx, saved));
    }

    /// Invites the members of another leader's call to their group's call here, which starts if there is none.
    pub fn merge_call(&mut self, saved: SavedCall, members: BTreeSet<Id>) {
        self.run(|cx| reunion::call(cx, saved, members));
    }

    /// Invites to each call the members who are not in it and have not left it, now that all can be reached again.
    pub fn invite_absentees(&mut self) {
        self.run(reunion::invite_absentees);
    }

    /// Gives a single server's new workers every call and session that has been taken up.
    pub fn reopen(&mut self) {
        self.run(restart::reopen);
    }

    /// Drops the branches and calls that the stored legs have left empty.
    pub fn finish_restoring(&mut self) {
        self.run(restore::finish);
    }

    /// Does what was under way when the last leader went.
    pub fn resume(&mut self) {
        self.run(restore::resume);
    }
}
