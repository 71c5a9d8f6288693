//! Who sent a request: by digest, by the flow that it registered over, or on a trusted core's word.

use crate::names::{find_own_user, uri_in};
use crate::quirks::Quirks;
use crate::quota;
use crate::rejection::{Cause, Rejection};
use crate::request::Request;
use crate::services::consult;
use crate::state::{Binding, Context, Question};
use crate::tokens::{Grant, Scope};
use talkplane_directory::{ClientKey, Directory, PartnerKey, Profile, UserKey};
use talkplane_mcptt::Refusal;
use talkplane_sip::digest::{self, Algorithm, Credentials};
use talkplane_sip::mcptt::Info;
use talkplane_sip::{Dialog, Flow, Incoming, Protocol, Uri, header};

/// The partner at a flow's far host. Of several there, it is the one whose port that is.
pub(crate) fn partner_at(cx: &Context, flow: Flow) -> Option<PartnerKey> {
    let addresses = cx
        .directory()
        .partners()
        .flat_map(|(key, _)| cx.links.addresses(key).iter().map(move |address| (key, address)));
    let there = addresses.filter(|(_, address)| address.ip() == flow.remote.ip());
    there.min_by_key(|(_, address)| address.port() != flow.listening_port).map(|(key, _)| key)
}

/// Demands the password of `user`. An unknown user is treated like a wrong password.
pub(crate) fn authenticate(
    cx: &mut Context,
    request: &Request,
    user: Option<UserKey>,
) -> Result<UserKey, Rejection> {
    if let Some(user) = request.findings.user {
        return Ok(user);
    }
    let peer = request.flow.remote.ip();
    // IMS clients begin with credentials that have no nonce.
    let credentials = request.proof.as_ref().map(|proof| proof.credentials.clone());
    let credentials = credentials
        .or_else(|| Credentials::of(&request.message, &cx.settings.domain))
        .filter(|given| !given.nonce.is_empty() && cx.settings.digest.contains(&given.algorithm));
    let Some(credentials) = credentials else { return Err(challenge(cx, request, false)) };
    let Some(nonce) = cx.nonces.unspent(&credentials, peer, cx.now) else {
        return Err(challenge(cx, request, true));
    };
    let user = user.filter(|&user| proves(cx.directory(), &credentials, request, user));
    if !cx.nonces.may_try(&credentials.username, peer, user.is_some(), cx.now) {
        let rejection = Rejection::new(503, "this host has tried too many passwords");
        return Err(rejection.with("Retry-After", 60).because(Cause::TooManyPasswords));
    }
    let user = user.ok_or_else(|| {
        Rejection::new(403, "101 the user name or password is wrong").because(Cause::WrongPassword)
    })?;
    cx.nonces.spend(nonce, &credentials);
    request.set_proven_user(user);
    Ok(user)
}

/// What a request's access token allows, if it has one. It must be valid, and the user's own.
///
/// Without services and issuers nothing can be checked, and a token need not name anyone.
pub(crate) fn grant_of(
    cx: &mut Context,
    request: &Request,
    user: UserKey,
    info: &Info,
) -> Result<Option<Grant>, Rejection> {
    let Some(token) = &info.access_token else { return Ok(None) };
    let grant = match &request.findings.grant {
        Some(grant) => Some(grant.clone()),
        None if cx.settings.services.is_some() => {
            return Err(consult(cx, request, user, Question::Token(token.clone())));
        }
        None if cx.settings.issuers.is_empty() => Grant::unproven(token),
        None => Some(Grant::of(token, &cx.settings.issuers).map_err(bad_token)?),
    };
    let is_theirs = |grant: &Grant| grant.user == cx.directory().user(user).id.as_str();
    if grant.as_ref().is_none_or(is_theirs) {
        Ok(grant)
    } else {
        Err(bad_token("is for another user"))
    }
}

/// Checks that a request's access token, if it has one, authorises the user for calls.
pub(crate) fn check_token(
    cx: &mut Context,
    request: &Request,
    user: UserKey,
    info: &Info,
) -> Result<(), Rejection> {
    let Some(grant) = grant_of(cx, request, user, info)? else { return Ok(()) };
    let is_unscoped = grant.scopes.is_none() && !cx.settings.require_scope;
    if is_unscoped || grant.allows(Scope::Mcptt) {
        Ok(())
    } else {
        Err(bad_token("lacks the scope 3gpp:mc:ptt_service"))
    }
}

fn bad_token(cause: &str) -> Rejection {
    Rejection::new(403, format!("101 the access token {cause}"))
}

/// Whether only an access token signs a user's clients in.
pub(crate) fn needs_token(cx: &Context, user: UserKey) -> bool {
    cx.settings.require_token && cx.directory().user(user).profile != Profile::Phone
}

/// Checks that a partner whose address is a TLS one has shown a certificate for its domain.
pub(crate) fn check_certificate(
    directory: &Directory,
    request: &Request,
    partner: PartnerKey,
) -> Result<(), Rejection> {
    let partner = directory.partner(partner);
    let is_certified = request.certificate.is_some_and(|shown| shown.names(&partner.domain.0));
    if partner.address.protocol() == Protocol::Tls && !is_certified {
        let cause = "100 this partner must use TLS, with a certificate for its domain";
        return Err(Rejection::new(403, cause));
    }
    Ok(())
}

/// The user that a request says it is from. Only a core is believed without proof.
pub(crate) fn claimed_user(cx: &Context, request: &Request) -> Result<Option<UserKey>, Rejection> {
    let (message, is_trusted) = (&request.message, cx.settings.trusts(request.flow));
    let claims =
        message.list(if is_trusted { "P-Asserted-Identity" } else { "P-Preferred-Identity" });
    let mut uris = claims.filter_map(|claim| Uri::parse(header::address(claim)).ok());
    let claimed = uris.find_map(|uri| find_own_user(cx.directory(), &uri));
    let from = find_own_user(cx.directory(), &uri_in(message, "From")?);
    Ok(claimed.or(from.filter(|_| !is_trusted)))
}

/// Finds the user that a request outside any dialog comes from, and admits the request. No body is read before this.
///
/// A core's user need not have registered, since it may be about to sign in by PUBLISH.
pub(crate) fn identify(cx: &mut Context, request: &Request) -> Result<UserKey, Rejection> {
    if let Some(user) = request.findings.user.or(request.resumed_for.map(|client| client.user)) {
        cx.set_payer(Some(user));
        return Ok(user);
    }
    let (user, flow) = (claimed_user(cx, request)?.ok_or(Refusal::NotSignedIn)?, request.flow);
    if !cx.settings.trusts(flow) {
        let is_its_flow = cx.registrar.bindings(user).map(|(_, own)| own.flow == flow).max();
        // A client may send a large request over TCP though it registered over UDP (RFC 3261 18.1.1).
        if !is_its_flow.ok_or(Refusal::NotSignedIn)? || is_relayed(request) {
            authenticate(cx, request, Some(user))?;
        }
    }
    quota::admit(cx, request, user).map(|()| user)
}

/// The signed-in client of a user that a request comes from. It may have named itself.
pub(crate) fn sender(
    cx: &Context,
    request: &Request,
    user: UserKey,
    client_id: Option<&str>,
) -> Result<ClientKey, Rejection> {
    let client =
        request.resumed_for.map_or_else(|| registered_sender(cx, request, user, client_id), Ok)?;
    if cx.view().is_signed_in(client) { Ok(client) } else { Err(Refusal::NotSignedIn.into()) }
}

/// The registered client of a user that a request comes from, signed in or not.
pub(crate) fn registered_sender(
    cx: &Context,
    request: &Request,
    user: UserKey,
    client_id: Option<&str>,
) -> Result<ClientKey, Rejection> {
    let contact = request.message.list("Contact").next().map(header::address);
    let likeness = |(_, binding): &(_, &Binding)| {
        (
            binding.flow == request.flow,
            Some(binding.name()) == client_id,
            Some(&*binding.contact) == contact,
            binding.flow.remote.ip() == request.flow.remote.ip(),
        )
    };
    let likest = cx.registrar.bindings(user).max_by_key(likeness);
    Ok(likest.ok_or(Refusal::NotSignedIn)?.0)
}

/// Checks that a request is the next in a user's dialog, and really from that user, and admits it.
///
/// Knowing a dialog's tags is not enough to take it over from another address.
pub(crate) fn check_in_dialog(
    cx: &mut Context,
    request: &Request,
    dialog: &Dialog,
    user: UserKey,
) -> Result<(), Rejection> {
    if !dialog.contains(&request.message) {
        return Err(Rejection::no_such_dialog());
    }
    let is_known = comes_from_known_place(cx, request, dialog, user)?;
    if let Some(partner) = cx.directory().partner_of(&cx.directory().user(user).id) {
        check_certificate(cx.directory(), request, partner)?;
    }
    if !is_known {
        authenticate(cx, request, Some(user))?;
    }
    if !dialog.is_next(&request.message) {
        return Err(Rejection::new(500, "the CSeq is not above the last one"));
    }
    quota::admit(cx, request, user)
}

/// Whether a request in a user's dialog comes from where that user is known to be.
fn comes_from_known_place(
    cx: &Context,
    request: &Request,
    dialog: &Dialog,
    user: UserKey,
) -> Result<bool, Rejection> {
    let (flow, mut bindings) = (request.flow, cx.registrar.bindings(user));
    if cx.directory().user(user).is_partner {
        let partner = cx.directory().partner_of(&cx.directory().user(user).id);
        return Ok(dialog.flow == flow || partner.is_some_and(|own| cx.links.is_at(own, flow)));
    }
    // A core serves many users over one flow, so it must have carried this dialog, and must not name another.
    if cx.settings.trusts(flow) {
        let asserts = request.message.header("P-Asserted-Identity").is_some();
        if asserts && claimed_user(cx, request)? != Some(user) {
            return Err(Rejection::new(403, "100 the dialog is another user's"));
        }
        return Ok(cx.settings.trusts(dialog.flow));
    }
    Ok(!is_relayed(request) && (dialog.flow == flow || bindings.any(|(_, own)| own.flow == flow)))
}

/// Whether a request has come through a proxy. All who are behind one share its flow, which then proves nothing.
fn is_relayed(request: &Incoming) -> bool {
    request.message.list("Via").nth(1).is_some()
}

/// Whether credentials prove a user's password, under any of its names.
fn proves(
    directory: &Directory,
    credentials: &Credentials,
    request: &Request,
    user: UserKey,
) -> bool {
    let name = &credentials.username;
    let Some(hash) = &directory.user(user).password_hash else { return false };
    let named = [directory.find_user_by_name(name), directory.find_user(&format!("sip:{name}"))];
    let is_sip_name = directory.user(user).sip_id.as_ref().is_some_and(|id| id.name() == *name);
    let keys = hash.keys.iter().zip(named).filter(|(_, named)| *named == Some(user));
    let sip_name_key = hash.sip_name_key.as_deref().filter(|_| is_sip_name);
    keys.map(|(key, _)| key).chain(sip_name_key).any(|key| {
        // The password may have changed since, and then the digest is computed again.
        let mut verdicts = request.proof.iter().flat_map(|proof| &proof.verdicts);
        let known = verdicts.find(|(tried, _)| tried == key).map(|(_, fits)| *fits);
        known.unwrap_or_else(|| credentials.prove(request.message.method(), key))
    })
}

fn challenge(cx: &mut Context, request: &Incoming, is_stale: bool) -> Rejection {
    let nonce = cx.nonces.issue(request.flow.remote.ip(), cx.now);
    let (realm, algorithms) = (&cx.settings.domain, &cx.settings.digest);
    let needs_md5 = Quirks::of(&request.message).is_some_and(|quirks| quirks.needs_md5_alone);
    let wants_md5 = needs_md5 && algorithms.contains(&Algorithm::Md5);
    let mut rejection = Rejection::new(401, "the request needs credentials");
    for &algorithm in algorithms.iter().filter(|&&own| !wants_md5 || own == Algorithm::Md5) {
        let challenge = digest::challenge(realm, &nonce, algorithm, is_stale);
        rejection = rejection.with("WWW-Authenticate", challenge);
    }
    rejection
}
