//! Converting an encrypted log to the older format, which current servers read but no longer write.

use std::path::Path;

use aes::Aes128;
use aes::cipher::{BlockCipherDecrypt, BlockCipherEncrypt, KeyInit};
use anyhow::{Context, Result, ensure};

use crate::log_file::{HEADER_SIZE, LogFile};

struct Cipher {
    aes: Aes128,
    is_counter: bool,
}

impl Cipher {
    fn block(&self, input: u128, decrypt: bool) -> u128 {
        let mut block = input.to_be_bytes().into();
        if decrypt {
            self.aes.decrypt_block(&mut block)
        } else {
            self.aes.encrypt_block(&mut block)
        }
        u128::from_be_bytes(block.into())
    }

    fn apply(&self, iv: &[u8], data: &mut [u8], decrypt: bool) {
        let number = |bytes: &[u8]| {
            u128::from_be_bytes(std::array::from_fn(|index| bytes.get(index).copied().unwrap_or(0)))
        };
        let (iv, mut chained) = (number(iv), number(iv));
        for (chunk, counter) in data.chunks_mut(16).zip(0..) {
            let input = number(chunk);
            let output = match () {
                () if self.is_counter => input ^ self.block(iv + counter, false),
                () if chunk.len() < 16 => input ^ self.block(iv, false),
                () if decrypt => self.block(input, true) ^ chained,
                () => self.block(input ^ chained, false),
            };
            chained = if decrypt { input } else { output };
            chunk.copy_from_slice(&output.to_be_bytes()[..chunk.len()]);
        }
    }
}

/// A value and the position after it.
fn varint(bytes: &[u8], at: usize) -> (usize, usize) {
    let extra = bytes[at].leading_ones() as usize;
    let value = bytes[at + 1..][..extra]
        .iter()
        .fold(usize::from(bytes[at] & (0x7F >> extra)), |value, byte| value << 8 | usize::from(*byte));
    (value + [0, 128, 16_512, 2_113_664, 270_549_120][extra], at + 1 + extra)
}

/// Converts a log that has not wrapped, from its checkpoint on. What precedes that is wiped.
pub fn convert_to_older_format(datadir: &Path, key: [u8; 16], is_counter: bool) -> Result<()> {
    let log = LogFile::read(datadir)?;
    let mut bytes = std::fs::read(log.path())?;
    let salt = u128::from_be_bytes(*bytes[56..].first_chunk().context("no header")?);
    let working_key = Cipher { aes: Aes128::new(&key.into()), is_counter }.block(salt, false);
    let cipher = Cipher { aes: Aes128::new(&working_key.to_be_bytes().into()), is_counter };
    ensure!(log.lap(log.checkpoint_lsn()?) == 0, "the log has wrapped");
    let mut start = (HEADER_SIZE + log.checkpoint_lsn()? - log.first_lsn()) as usize;
    bytes[HEADER_SIZE as usize..start].fill(0);
    while bytes[start] > 1 {
        let (mut records, mut end) = (Vec::new(), start);
        while bytes[end] > 1 {
            let (length, body) = if bytes[end] & 15 == 0 {
                varint(&bytes, end + 1)
            } else {
                (usize::from(bytes[end] & 15), end + 1)
            };
            let next = end + 1 + length + if bytes[end] & 15 == 0 { 15 } else { 0 };
            records.push((bytes[end], body..next));
            end = next;
        }
        let nonce = bytes[end + 1..end + 9].to_vec();
        let mut stream: Vec<_> = records.iter().flat_map(|(_, body)| bytes[body.clone()].to_vec()).collect();
        cipher.apply(&[&nonce, &bytes[start..records[0].1.start]].concat(), &mut stream, true);
        let mut iv = None;
        for (first, body) in records {
            bytes[body.clone()].copy_from_slice(stream.drain(..body.len()).as_slice());
            let mut payload = body.start;
            if first < 0x80 {
                let (space, after_space) = varint(&bytes, body.start);
                let (page, after_page) = varint(&bytes, after_space);
                (iv, payload) = (
                    Some([&nonce[..], &(space as u32).to_be_bytes(), &(page as u32).to_be_bytes()].concat()),
                    after_page,
                );
            }
            iv.iter().for_each(|iv| cipher.apply(iv, &mut bytes[payload..body.end], false));
        }
        let sum = crc32c::crc32c_append(crc32c::crc32c(&bytes[start..end]), &nonce);
        bytes[end + 9..end + 13].copy_from_slice(&sum.to_be_bytes());
        start = end + 13;
    }
    bytes[..4].copy_from_slice(b"Phys");
    let sum = crc32c::crc32c(&bytes[..508]);
    bytes[508..512].copy_from_slice(&sum.to_be_bytes());
    Ok(std::fs::write(log.path(), bytes)?)
}
