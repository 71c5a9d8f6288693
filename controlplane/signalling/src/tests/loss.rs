//! Whole calls over a network that loses, duplicates and reorders messages.

use super::network::Network;
use talkplane_mcptt::System;

#[test]
fn the_server_and_its_clients_agree_on_who_is_in_a_call() {
    for seed in 0..300 {
        let mut network = Network::new(seed);
        let expect = |network: &mut Network, inside: [bool; 3]| {
            let legs = inside.iter().filter(|is_in| **is_in).count();
            assert_eq!(
                (network.settle(), network.rig.service.system().view().size().1),
                (inside, legs),
                "seed {seed}"
            );
        };
        (0..3).for_each(|client| network.call(client, "chat"));
        expect(&mut network, [true; 3]);
        (0..3).for_each(|client| network.hang_up(client));
        expect(&mut network, [false; 3]);
        network.call(0, "fire");
        expect(&mut network, [true; 3]);
        (1..3).for_each(|client| network.hang_up(client));
        expect(&mut network, [false; 3]);
        assert!(network.clients.iter().all(|client| client.failed_calls == 0), "seed {seed}");
        network.rig.service.act(System::close);
        network.rig.assert_nothing_is_left();
    }
}
