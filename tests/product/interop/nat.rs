//! Clients and servers behind NAT, and servers with several addresses.

use crate::lab::*;

#[test]
fn a_client_that_keeps_its_flow_alive_is_told_so_and_gets_its_address_by_stun() {
    let _lab = Lab::start(Setup::SOCKETS, Site::default());
    let mut alice = Peer::new("alice");
    alice.contact_tags =
        ";+sip.instance=\"<urn:uuid:1>\";reg-id=1\nSupported: outbound\nRequire: outbound";
    let success = alice.register_with("alice-secret", 600);
    assert_eq!((success.status(), success.header("Require")), (Some(200), "outbound"));
    assert_holds(success.header("Contact"), &[";reg-id=1"]);

    alice.sip.send_raw(&hex::decode(format!("000100002112a442{}", "07".repeat(12))).unwrap());
    let response = alice.sip.read_raw();
    assert_eq!(response[..2], [1, 1]);
    assert_eq!(u16::from_be_bytes([response[26], response[27]]) ^ 0x2112, alice.sip.address.port());
}
