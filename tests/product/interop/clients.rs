//! What other vendors' MCPTT clients need.

use crate::lab::*;

#[test]
fn the_indicator_of_a_remotely_initiated_call_is_wrapped_as_the_schema_has_it() {
    let _lab = Lab::start(Setup::SOCKETS, Site::default());
    let [mut alice, mut bob] = ["alice", "bob"].map(Peer::registered);
    alice.info = "<anyExt><remotely-initiated-call-request-ind type=\"Normal\"><mcpttBoolean>true</mcpttBoolean>\
                  </remotely-initiated-call-request-ind></anyExt>";
    let invite = alice.gathers("fire", &mut [&mut bob]).remove(0);
    assert_holds(
        invite.body(),
        &["-request-ind type=\"Normal\"><mcpttBoolean>true</mcpttBoolean>"],
    );
}
