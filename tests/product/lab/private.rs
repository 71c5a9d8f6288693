//! The requests of private calls, written out as text.

use super::{Peer, SERVER, Text, id, named};

pub const MAY_CALL: &str = "allow = ['private-call']";
pub const PRIVATE: &str = "<session-type>private</session-type>";
pub const FIRST_TO_ANSWER: &str = "<session-type>first-to-answer</session-type>";
pub const TO_ALIAS: &str =
    "<anyExt><call-to-functional-alias-ind>true</call-to-functional-alias-ind></anyExt>";
pub const PRIVATE_EMERGENCY: &str =
    "<emergency-ind>true</emergency-ind><alert-ind>false</alert-ind>";

/// The element by which a caller says that a functional alias has led it to its callee.
pub fn called_alias(name: &str) -> String {
    format!(
        "<anyExt><called-functional-alias-URI><mcpttURI>{}</mcpttURI></called-functional-alias-URI></anyExt>",
        id(name)
    )
}

impl Peer {
    /// Sends an INVITE with these elements in its info, to callees that are parted by spaces.
    pub fn invite_users(&mut self, callees: &str, elements: &str) {
        self.begin_dialog(SERVER, SERVER);
        self.offer_with(elements, &named(callees));
    }

    /// Makes a private call that is answered at once, and returns the callee's INVITE.
    pub fn calls_privately(&mut self, callee: &mut Self, elements: &str) -> Text {
        self.invite_users(callee.name, &format!("{PRIVATE}{elements}"));
        let invite = callee.answer();
        self.connected();
        invite
    }

    /// The status and warning number with which such an INVITE is refused.
    pub fn is_refused(&mut self, callees: &str, elements: &str) -> String {
        self.invite_users(callees, elements);
        self.sip.final_response().verdict().trim().into()
    }

    /// Waits for an INVITE, and says that it rings.
    pub fn rings(&mut self) -> Text {
        let invite = self.sip.request("INVITE");
        self.respond(&invite, "180 Ringing", "")
    }

    /// Accepts an INVITE for which it has rung.
    pub fn picks_up(&mut self, invite: &Text) {
        self.respond(invite, "200 OK", &self.sdp());
        self.enter(invite, "To", "From");
        self.sip.request("ACK");
    }

    /// Waits for the CANCEL of an INVITE for which it has rung.
    pub fn stops_ringing(&mut self, invite: &Text) {
        self.receives("CANCEL");
        self.respond(invite, "487 Request Terminated", "");
        self.sip.request("ACK");
    }

    /// Waits for a provisional response other than 100, and returns its status.
    pub fn progress(&mut self) -> u16 {
        self.sip.receive(|message| message.status() > Some(100)).status().unwrap()
    }
}
