//! The chunks of ids that pass from one thread block to another.

use std::rc::Rc;

use crate::chunk_bits::ChunkBits;
use crate::{Stack, check, spawn};

#[test]
fn a_thread_sees_all_that_the_last_one_with_its_id_did() {
    check(4, || {
        let shared = Rc::new((ChunkBits::default(), Stack::default()));
        let use_id = |(bits, memory): &(ChunkBits, Stack)| {
            if bits.try_take(1) {
                memory.touch();
                bits.give_back(1);
            }
        };
        let other = spawn(&shared, use_id);
        use_id(&shared);
        other.join().unwrap();
    });
}
