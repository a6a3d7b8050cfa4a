//! Writes weights as bytes that sort as the weights do.
//!
//! The weights are divided into spans, each with a lead byte followed by the offset within the span. A
//! common weight has a span to itself, and so takes one byte.
//!
//! Under PAD SPACE a value compares as if endless spaces followed it. Trailing spaces are therefore
//! dropped, and the space has three lead bytes, in this order: for a space in a run that a lower weight
//! follows, for the end of the value, and for a space in a run that a higher weight follows.

/// Weights from here on stand for the bytes of ill-formed sequences.
pub(crate) const FIRST_ILL_FORMED_WEIGHT: u32 = 0x11_0000;
const WEIGHT_LIMIT: u32 = FIRST_ILL_FORMED_WEIGHT + 0x100;
/// Ends a value under NO PAD. Lead bytes start above it.
const END: u8 = 0;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Padding {
    Spaces,
    None,
}

pub(crate) struct Code {
    /// The first weight of each span, then the limit. The span at position `n` has lead byte `n + 1`.
    /// Two empty spans before the space reserve its other lead bytes.
    starts: Vec<u32>,
    space_lead: u8,
}

impl Code {
    /// `common` has at most 125 weights, so that they and the gaps between them all get a lead byte.
    pub(crate) fn new(space: u32, common: impl Iterator<Item = u32>) -> Self {
        let bounds = common.chain([space]).flat_map(|weight| [weight, weight + 1]);
        let mut starts: Vec<u32> = bounds.chain([0]).collect();
        starts.sort_unstable();
        starts.dedup();
        let position = starts.partition_point(|&start| start < space);
        starts.splice(position..position, [space, space]);
        // Spare lead bytes give two-byte codes to the alphabets that follow Latin.
        while starts.len() < usize::from(u8::MAX) {
            starts.push(starts[starts.len() - 1] + if starts.len() < 254 { 0x100 } else { 0x1_0000 });
        }
        starts.push(WEIGHT_LIMIT);
        Self { starts, space_lead: position as u8 + 3 }
    }

    pub(crate) fn encode(&self, weight: u32) -> Coded {
        let next = self.starts.partition_point(|&start| start <= weight);
        let lead = next as u8;
        let start = self.starts[next - 1];
        let [_, high, middle, low] = (weight - start).to_be_bytes();
        match self.starts[next] - start {
            ..=1 => Coded { bytes: [lead, 0, 0, 0], length: 1 },
            2..=0x100 => Coded { bytes: [lead, low, 0, 0], length: 2 },
            0x101..=0x1_0000 => Coded { bytes: [lead, middle, low, 0], length: 3 },
            _ => Coded { bytes: [lead, high, middle, low], length: 4 },
        }
    }

    /// The code of `weight` if it is one byte that [`Writer::push_plain`] can take.
    pub(crate) fn plain(&self, weight: u32) -> Option<u8> {
        let Coded { bytes: [lead, ..], length } = self.encode(weight);
        if length == 1 && lead >= self.space_lead { Some(lead) } else { None }
    }
}

/// The bytes that stand for one weight.
#[derive(Clone, Copy)]
pub(crate) struct Coded {
    bytes: [u8; 4],
    length: u8,
}

/// Appends one level of one key.
pub(crate) struct Writer<'a> {
    space_lead: u8,
    key: &'a mut Vec<u8>,
    padding: Padding,
    /// Where the spaces at the end of the key begin.
    spaces_start: usize,
}

impl<'a> Writer<'a> {
    pub(crate) fn new(code: &Code, padding: Padding, key: &'a mut Vec<u8>) -> Self {
        Self { space_lead: code.space_lead, padding, spaces_start: key.len(), key }
    }

    pub(crate) fn push(&mut self, Coded { bytes, length }: Coded) {
        if bytes[0] < self.space_lead && self.padding == Padding::Spaces {
            self.key[self.spaces_start..].fill(self.space_lead - 2);
        }
        // A copy of fixed size is much faster than one of varying size.
        let end = self.key.len() + usize::from(length);
        self.key.extend_from_slice(&bytes);
        self.key.truncate(end);
        if bytes[0] != self.space_lead {
            self.spaces_start = end;
        }
    }

    /// Lets `append` add codes that [`Code::plain`] gave, and returns how many it did.
    pub(crate) fn push_plain(&mut self, append: impl FnOnce(&mut Vec<u8>)) -> usize {
        let start = self.key.len();
        append(self.key);
        if let Some(last) = self.key[start..].iter().rposition(|&code| code != self.space_lead) {
            self.spaces_start = start + last + 1;
        }
        self.key.len() - start
    }

    pub(crate) fn finish(self) {
        match self.padding {
            Padding::None => self.key.push(END),
            Padding::Spaces => {
                self.key.truncate(self.spaces_start);
                self.key.push(self.space_lead - 1);
            }
        }
    }
}
