//! A request for a private call (TS 24.379 11.1.1), and what becomes of one between two who have a call already.

use super::checks::{Reach, check_caller, is_at_limit, media_policy, reach};
use super::emergency::{change_priority, check_change};
use super::progress::answered;
use crate::controlling::access::check_may_start;
use crate::controlling::emergency::notify_priority;
use crate::controlling::invitation::ring;
use crate::controlling::seating::{
    add_first_leg, add_leg, caller_of, open_call, seat_at, seat_for, set_media,
};
use crate::controlling::setup::accept;
use crate::controlling::state::{Call, CallPolicy, Context, PrivateCall, Setup, Target};
use crate::controlling::teardown::{drop_leg, end_call};
use crate::effect::Acceptance;
use crate::media::SecurityPolicy;
use crate::placement::Seat;
use crate::refusal::{Refusal, ReleaseCause};
use crate::request::{Answer, AnswerMode, CallRequest, PrivateCallRequest};
use talkplane_dataplane::table::{CallId, LegId, Tier};
use talkplane_directory::{ClientKey, Id};

/// What becomes of the call that two users have, when one of them calls the other.
enum Crossing {
    /// The call rings, and the callee's own request serves as the answer.
    Answered(CallId),
    /// The call gives way to the new one.
    Replaced(CallId),
}

/// Takes a request, and returns the leg that its caller has got.
pub(crate) fn request(cx: &mut Context, request: &PrivateCallRequest) -> Result<LegId, Refusal> {
    let (asked, client) = (&request.call, request.call.client);
    let priority = asked.indicators.priority();
    check_caller(cx, client, &request.callees, asked.answer_mode)?;
    check_change(cx, client.user, Tier::Normal, asked.indicators)?;
    check_may_start(cx, priority)?;
    let reach = reach(cx, client, &request.callees, priority == Tier::Emergency)?;
    if priority == Tier::Normal {
        check_routine_call(cx, asked, &reach)?;
    }
    let seat = seat_for(cx, asked, media_policy(cx, request.has_floor_control))?;
    match crossing(cx, request, &reach)? {
        Some(Crossing::Answered(id)) => answer(cx, id, asked, &seat),
        Some(Crossing::Replaced(id)) => start(cx, request, reach, seat, Some(id)),
        None => start(cx, request, reach, seat, None),
    }
}

/// The checks that do not stand in an emergency call's way.
fn check_routine_call(cx: &Context, request: &CallRequest, reach: &Reach) -> Result<(), Refusal> {
    let user = request.client.user;
    if request.alias.as_ref().is_some_and(|alias| !cx.aliases.is_active(user, alias, &cx.directory))
    {
        return Err(Refusal::AliasNotActive);
    }
    let is_limited = cx.directory.is_local(request.client);
    if is_limited && reach.callees.iter().all(|callee| is_at_limit(cx, user, callee)) {
        return Err(Refusal::TooManyPrivateCalls);
    }
    Ok(())
}

/// Judges a request between two users who have a call already. A pair has one at most.
fn crossing(
    cx: &Context,
    request: &PrivateCallRequest,
    reach: &Reach,
) -> Result<Option<Crossing>, Refusal> {
    let ([callee], false) = (&reach.callees[..], request.callees.is_first_to_answer) else {
        return Ok(None);
    };
    let (asked, client) = (&request.call, request.call.client);
    let Some(id) = call_between(cx, client, callee) else { return Ok(None) };
    let (call, priority) = (&cx.calls[id], asked.indicators.priority());
    let is_called_back = call.setup.is_some() && call.caller.user != client.user;
    let is_within_system =
        cx.directory.is_local(client) && cx.directory.is_local(call.caller.client);

    if is_called_back && is_within_system && can_answer(call, request) {
        return Ok(Some(Crossing::Answered(id)));
    }
    let wins = if !is_called_back {
        // A party that calls whom it is talking to has lost that call, perhaps by a restart.
        true
    } else if priority != call.priority {
        priority > call.priority
    } else {
        // Between systems each sees the other's request cross its own, and both must choose the same.
        !is_within_system && cx.directory.user(client.user).id < *callee
    };
    if wins { Ok(Some(Crossing::Replaced(id))) } else { Err(Refusal::CalleeBusy) }
}

/// The private call of a client's user with another user, whichever of them made it.
/// First-to-answer calls do not count.
fn call_between(cx: &Context, client: ClientKey, other: &Id) -> Option<CallId> {
    let own = &cx.directory.user(client.user).id;
    // A partner's user has no legs of its own, but then the other is one of ours.
    let local = if cx.directory.is_local(client) {
        client.user
    } else {
        cx.directory.find_user(other.as_str())?
    };
    cx.calls.legs_of_user(local).map(|leg| cx.calls[leg].call).find(|&id| {
        let call = &cx.calls[id];
        let private = call.private().filter(|private| !private.is_first_to_answer);
        let caller = &cx.directory.user(call.caller.user).id;
        let parties = private.map(|private| [caller, private.callee()]);
        parties == Some([own, other]) || parties == Some([other, own])
    })
}

/// Whether a request can stand for the answer to a call. Two calls' end-to-end keys would differ.
fn can_answer(call: &Call, request: &PrivateCallRequest) -> bool {
    call.policy.has_floor_control == request.has_floor_control
        && !matches!(call.security, SecurityPolicy::EndToEnd(_))
        && call.security.admits(&request.call.media)
}

/// Joins a callee to the call that rings for it.
fn answer(
    cx: &mut Context,
    id: CallId,
    request: &CallRequest,
    seat: &Seat,
) -> Result<LegId, Refusal> {
    let priority = cx.calls[id].priority.max(request.indicators.priority());
    let invited = cx.calls[id].leg_of(request.client);
    let leg = add_leg(cx, id, request.client, seat, priority)?;
    if let Some(invited) = invited {
        drop_leg(cx, invited, None);
    }
    enter(cx, leg, request);
    accept(cx, leg, Acceptance::Joined);
    set_media(cx, leg, request.media);
    notify_priority(cx, leg);
    answered(cx, leg, &Answer::new(request.media));
    Ok(leg)
}

/// Starts a call with its caller's leg, and rings its callees. Its plan has room for one of them.
fn start(
    cx: &mut Context,
    request: &PrivateCallRequest,
    reach: Reach,
    seat: Seat,
    replaced: Option<CallId>,
) -> Result<LegId, Refusal> {
    let (asked, priority) = (&request.call, request.call.indicators.priority());
    let mut caller = caller_of(cx, asked, None);
    if request.callees.is_first_to_answer {
        (caller.answer_mode.manual_answer, caller.answer_mode.force_answer) = (Some(true), false);
    }
    let first = reach.clients.first().ok_or(Refusal::CalleeAbsent)?;
    let seats = [seat, callee_seat(cx, *first, caller.answer_mode)];
    let plan = cx.planner().call(&seats, priority)?;

    let (client, importance) =
        (caller.client, asked.importance.min(cx.directory.user(caller.user).priority));
    let controlling_system = cx.directory.partner_behind(client);
    let policy = CallPolicy::of_private_call(
        &cx.private_policy,
        request.has_floor_control,
        controlling_system,
    );
    let security = media_policy(cx, request.has_floor_control).security;
    let alias = reach.alias.or_else(|| partners_alias(cx, request));
    let mut private = PrivateCall::new(request.callees.is_first_to_answer, reach.callees, alias);
    private.pck_message = request.pck_message.clone();
    let mut call =
        Call::new(Target::Private(Box::new(private)), policy, security, caller, cx.out.now());
    (call.priority, call.importance, call.setup) = (priority, importance, Some(Setup::default()));
    let id = open_call(cx, call, plan);
    if let Some(replaced) = replaced {
        end_call(cx, replaced, ReleaseCause::Replaced);
    }

    let leg = add_first_leg(cx, id, client, &seats[0])?;
    cx.calls[id].caller_leg = Some(leg);
    enter(cx, leg, asked);
    set_media(cx, leg, asked.media);
    if reach.clients.into_iter().filter_map(|callee| ring(cx, id, callee)).count() == 0 {
        end_call(cx, id, ReleaseCause::Failed);
        return Err(Refusal::NoCapacity);
    }
    Ok(leg)
}

/// Gives a new leg what its client's request says beside its media.
fn enter(cx: &mut Context, leg: LegId, request: &CallRequest) {
    let CallRequest { client, indicators, position, .. } = *request;
    cx.clients.locate(client, position, &mut cx.out);
    if cx.directory.is_local(client) {
        cx.calls[leg].alias =
            cx.aliases.for_call(client.user, None, request.alias.as_ref(), &cx.directory);
    }
    if indicators.priority() == Tier::Emergency {
        change_priority(cx, leg, client, indicators);
    }
}

/// The seat that a callee will probably take. A call goes to the worker of its pre-established session.
fn callee_seat(cx: &Context, client: ClientKey, mode: AnswerMode) -> Seat {
    let session = cx.sessions.available(client, &cx.placement).next();
    match session.filter(|_| !mode.rings(cx.clients.answers_manually(client))) {
        Some((session, _)) => Seat::Session(session),
        None => seat_at(cx, client, cx.clients.hosts(client)),
    }
}

/// The alias by which a request says it has found a partner's user, which is passed on for the partner to judge.
fn partners_alias(cx: &Context, request: &PrivateCallRequest) -> Option<Id> {
    request.callees.called_alias.clone().filter(|alias| cx.directory.partner_of(alias).is_some())
}
