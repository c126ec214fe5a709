//! What an unwinder needs to start from a switch.

/// Assembly reads the fields in this order.
#[derive(Clone, Copy)]
#[repr(C)]
pub(crate) struct Registers {
    pub(super) stack: usize,
    pub(super) instruction: usize,
    /// The one through which a function finds a frame that it has realigned.
    pub(super) base: usize,
    pub(super) frame: usize,
}

impl Registers {
    pub(crate) fn stack_pointer(&self) -> usize {
        self.stack
    }

    /// Makes the registers, and `words`, which were copied from the stack pointer upwards, point into the copy.
    /// A word that only looks like such a pointer is changed too, which an unwinder does not mind.
    /// So is one down to `limit`, since a function finds its frame through such while it probes the stack.
    pub(crate) fn relocate(&mut self, words: &mut [usize], limit: usize) {
        let (old, new, size) = (self.stack, words.as_ptr() as usize, size_of_val(words));
        for word in words.iter_mut().chain([&mut self.stack, &mut self.base, &mut self.frame]) {
            if (limit..=old + size).contains(word) {
                *word = word.wrapping_sub(old).wrapping_add(new);
            }
        }
    }
}
