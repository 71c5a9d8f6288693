//! The STUN keep-alives that a client sends to a SIP port over UDP (RFC 5626 section 8, RFC 5389).

use std::net::{IpAddr, SocketAddr};

const HEADER: usize = 20;
const BINDING_SUCCESS: u16 = 0x0101;
const XOR_MAPPED_ADDRESS: u16 = 0x0020;

/// The response to a datagram that is a Binding request. It tells the client when its NAT has given it another port.
pub(super) fn response(datagram: &[u8], source: SocketAddr) -> Option<Vec<u8>> {
    let header @ [0, 1, _, _, 0x21, 0x12, 0xa4, 0x42, ..] = datagram.first_chunk::<HEADER>()?
    else {
        return None;
    };
    // The magic cookie and the transaction's ID, which mask the address.
    let mask = &header[4..];
    let (family, host) = match source.ip() {
        IpAddr::V4(host) => (1, host.octets().to_vec()),
        IpAddr::V6(host) => (2, host.octets().to_vec()),
    };
    let masked =
        |bytes: &[u8]| Vec::from_iter(bytes.iter().zip(mask).map(|(byte, mask)| byte ^ mask));
    let value = [vec![0, family], masked(&source.port().to_be_bytes()), masked(&host)].concat();
    let length = value.len() as u16;
    let [kind, whole, attribute, length] =
        [BINDING_SUCCESS, length + 4, XOR_MAPPED_ADDRESS, length].map(u16::to_be_bytes);
    Some([&kind, &whole, mask, &attribute, &length, &value].concat())
}

#[cfg(test)]
mod tests {
    /// The addresses and the transaction of RFC 5769 2.2 and 2.3.
    #[test]
    fn the_mapped_address_is_that_of_the_standards_vectors() {
        let mask = "2112a442b7e7a701bc34d686fa87dfae";
        let request = hex::decode(format!("00010000{mask}")).unwrap();
        let answer =
            |source: &str| hex::encode(super::response(&request, source.parse().unwrap()).unwrap());
        assert_eq!(answer("192.0.2.1:32853"), format!("0101000c{mask}002000080001a147e112a643"));
        assert_eq!(
            answer("[2001:db8:1234:5678:11:2233:4455:6677]:32853"),
            format!("01010018{mask}002000140002a1470113a9faa5d3f179bc25f4b5bed2b9d9")
        );
    }
}
