//! Encrypting and decrypting the records of a mini-transaction. Their first bytes and lengths stay in clear.

use recover_crypto::{Cipher, KeyName, KeyProblem, Keys, Mode};
use recover_format::{Reader, Stored};

use crate::record::{Record, SAME_PAGE, split_record};

pub(crate) const NONCE_SIZE: usize = 8;
/// The log always uses this key.
pub(crate) const KEY_ID: u32 = 1;

/// What a log's header says of its encryption.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Parameters {
    /// The older format: each record's payload on its own, and ids in clear.
    pub is_by_record: bool,
    pub key_version: u32,
    pub salt: [u8; 16],
    /// Only a log of blocks uses it.
    pub nonce: u32,
}

impl Parameters {
    /// Every header stores the key version (4 bytes), the salt (16) and the nonce (4) in a row.
    pub(crate) fn load(bytes: &[u8]) -> Self {
        Self {
            is_by_record: false,
            key_version: u32::load(&bytes[..4]),
            salt: std::array::from_fn(|index| bytes[4 + index]),
            nonce: u32::load(&bytes[20..24]),
        }
    }

    pub(crate) fn key(self) -> KeyName {
        KeyName { id: KEY_ID, version: self.key_version }
    }

    pub(crate) fn encode(self) -> Vec<u8> {
        [&self.key_version.to_be_bytes()[..], &self.salt, &self.nonce.to_be_bytes()].concat()
    }
}

#[derive(Clone, Debug)]
pub(crate) struct LogCipher {
    cipher: Cipher,
    pub mode: Mode,
    is_by_record: bool,
}

impl LogCipher {
    pub(crate) fn new(parameters: Parameters, keys: &Keys, mode: Mode) -> Result<Self, KeyProblem> {
        Ok(Self {
            cipher: keys.cipher(parameters.key(), parameters.salt)?,
            mode,
            is_by_record: parameters.is_by_record,
        })
    }

    /// Decrypts the records of one mini-transaction in place.
    pub(crate) fn decrypt(&self, records: &mut [u8], nonce: &[u8], scratch: &mut Vec<u8>) {
        self.transform(records, nonce, scratch, |iv, data| self.cipher.decrypt(self.mode, iv, data));
    }

    /// Lends `work` a function that decrypts records in place, given their nonce. It sets the cipher up only once.
    pub(crate) fn decrypt_many(&self, work: impl FnOnce(&mut dyn FnMut(&mut [u8], &[u8]))) {
        let mut scratch = Vec::new();
        self.cipher.decrypt_many(self.mode, |decrypt| {
            work(&mut |records, nonce| self.transform(records, nonce, &mut scratch, decrypt));
        });
    }

    pub(crate) fn encrypt(&self, records: &mut [u8], nonce: &[u8], scratch: &mut Vec<u8>) {
        self.transform(records, nonce, scratch, |iv, data| self.cipher.encrypt(self.mode, iv, data));
    }

    fn transform(
        &self,
        records: &mut [u8],
        nonce: &[u8],
        scratch: &mut Vec<u8>,
        apply: impl Fn([u8; 16], &mut [u8]),
    ) {
        let mut iv = [0; 16];
        iv[..NONCE_SIZE].copy_from_slice(nonce.first_chunk().unwrap_or(&[0; NONCE_SIZE]));
        if self.is_by_record {
            let mut has_page = false;
            return each_body(records, |first, body| {
                let mut reader = Reader::new(body);
                if first & SAME_PAGE == 0 {
                    let (Ok(space), Ok(page)) = (reader.varint(), reader.varint()) else { return };
                    iv[NONCE_SIZE..]
                        .copy_from_slice(&(u64::from(space) << 32 | u64::from(page)).to_be_bytes());
                    has_page = true;
                }
                let start = body.len() - reader.rest().len();
                if has_page {
                    apply(iv, &mut body[start..]);
                }
            });
        }
        let Ok(Record { body, rest, .. }) = split_record(records) else { return };
        let end = records.len() - rest.len();
        let header = end - body.len();
        for (target, byte) in iv[NONCE_SIZE..].iter_mut().zip(&records[..header]) {
            *target = *byte;
        }
        if end == records.len() {
            return apply(iv, &mut records[header..]);
        }
        scratch.clear();
        each_body(records, |_, body| scratch.extend_from_slice(body));
        apply(iv, scratch);
        let mut done = 0;
        each_body(records, |_, body| {
            body.copy_from_slice(&scratch[done..done + body.len()]);
            done += body.len();
        });
    }
}

/// Hands the first byte and the body of each record to `visit`. Lengths are never encrypted.
fn each_body(mut records: &mut [u8], mut visit: impl FnMut(u8, &mut [u8])) {
    while let Ok(Record { first, body, rest }) = split_record(records) {
        let length = body.len();
        let end = records.len() - rest.len();
        let (record, rest) = records.split_at_mut(end);
        visit(first, &mut record[end - length..]);
        records = rest;
    }
}

/// Buffers for [`MiniTransaction::revealed`](crate::MiniTransaction::revealed).
#[derive(Default)]
pub struct Scratch {
    pub(crate) records: Vec<u8>,
    pub(crate) bodies: Vec<u8>,
}
