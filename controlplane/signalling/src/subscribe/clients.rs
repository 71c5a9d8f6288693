//! What a user is told of its own clients: their registrations (RFC 3680) and their settings (RFC 4354).

use crate::state::Context;
use talkplane_directory::UserKey;
use talkplane_sip::body::Part;
use talkplane_sip::mcptt::xml::{PROLOGUE, escaped, leaf};
use talkplane_sip::mcptt::{Body, ClientSettings};

/// A user's registrations. Each document is whole, so a contact that is not in it has ended.
pub(super) fn registrations(cx: &Context, user: UserKey, version: u32) -> Part {
    let contacts = cx.registrar.bindings(user).map(|(client, binding)| {
        let instance = binding.instance.iter().map(|own| format!("<unknown-param name=\"+sip.instance\">\"{}\"</unknown-param>", escaped(own)));
        format!(
            "<contact id=\"{}\" state=\"active\" event=\"registered\" expires=\"{}\">{}{}</contact>",
            client.number,
            cx.registrar.seconds_left(client, cx.now),
            leaf("uri", &binding.contact),
            String::from_iter(instance),
        )
    });
    let contacts = String::from_iter(contacts);
    let document = format!(
        "{PROLOGUE}<reginfo xmlns=\"urn:ietf:params:xml:ns:reginfo\" version=\"{version}\" state=\"full\">\
         <registration aor=\"{}\" id=\"0\" state=\"{}\">{contacts}</registration></reginfo>",
        escaped(cx.directory().user(user).public_id()),
        if contacts.is_empty() { "terminated" } else { "active" },
    );
    ("application/reginfo+xml", document)
}

/// The settings of each of a user's clients that is signed in.
pub(super) fn settings(cx: &Context, user: UserKey) -> Part {
    let clients = cx.view().clients_of(user).filter_map(|client| {
        let name = cx.registrar.binding(client)?.name().into();
        Some(ClientSettings {
            client: Some(name),
            manual_answer: Some(cx.view().answers_manually(client)),
        })
    });
    (ClientSettings::MEDIA_TYPE, ClientSettings::document(&Vec::from_iter(clients)))
}
