//! Decrypting mini-transactions, and finding out whether the key and the mode are right.
//!
//! The CRCs cover the ciphertext, so they pass under any key. Only whether the records make sense tells.

use std::sync::Arc;

use recover_crypto::{Cipher, KeyProblem, Keys, Mode};
use recover_format::{Lsn, Malformed, Reader};

use crate::record::{SAME_PAGE, split_record};
use crate::scan::find_boundary;
use crate::{Change, Changes, Error, Item, Log, MiniTransaction, Window, parse_mmap};

pub(crate) const NONCE_SIZE: usize = 8;
/// The log always uses this key.
const KEY_ID: u32 = 1;
/// How much log is tried, before and after the checkpoint.
const SAMPLE: u64 = 256 << 10;
const LARGEST_PAGE: usize = 65536;

/// What a log's header says of its encryption.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Parameters {
    /// The older format: each record's payload on its own, and ids in clear.
    pub is_by_record: bool,
    pub key_version: u32,
    pub salt: [u8; 16],
    /// Kept in headers, and used by nothing.
    pub nonce: u32,
}

#[derive(Clone, Debug)]
pub(crate) struct LogCipher {
    cipher: Cipher,
    mode: Mode,
    is_by_record: bool,
}

impl LogCipher {
    pub(crate) fn new(parameters: Parameters, keys: &Keys, mode: Mode) -> Result<Self, KeyProblem> {
        if parameters.key_version != 1 {
            return Err(KeyProblem::OtherPlugin(parameters.key_version));
        }
        Ok(Self {
            cipher: keys.cipher(KEY_ID, parameters.salt)?,
            mode,
            is_by_record: parameters.is_by_record,
        })
    }

    /// Decrypts the records of one mini-transaction in place.
    #[inline]
    pub(crate) fn decrypt(&self, records: &mut [u8], nonce: &[u8], scratch: &mut Vec<u8>) {
        self.transform(records, nonce, scratch, |iv, data| self.cipher.decrypt(self.mode, iv, data));
    }

    /// A copy of the bytes of `window` from `offset` to `end`, which are verified mini-transactions, with
    /// their records decrypted. Their checksums then no longer hold.
    pub(crate) fn decrypt_all(&self, window: &Window, offset: usize, end: Lsn) -> Window {
        let start = window.start + offset as u64;
        let (mut bytes, mut scratch) =
            (window.bytes()[offset..(end - window.start) as usize].to_vec(), Vec::new());
        self.cipher.decrypt_many(self.mode, |decrypt| {
            let all = parse_mmap(window).starting_at(offset).verified_before();
            for stored in all.take_while(|stored| stored.end <= end) {
                let records = &mut bytes[(stored.start - start) as usize..][..stored.records().len()];
                self.transform(records, stored.nonce(), &mut scratch, decrypt);
            }
        });
        window.with_plain_bytes(start, bytes)
    }

    pub(crate) fn encrypt(&self, records: &mut [u8], nonce: &[u8], scratch: &mut Vec<u8>) {
        self.transform(records, nonce, scratch, |iv, data| self.cipher.encrypt(self.mode, iv, data));
    }

    #[inline]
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
        let Ok((_, body, rest)) = split_record(records) else { return };
        let (header, end) = (records.len() - rest.len() - body.len(), records.len() - rest.len());
        iv[NONCE_SIZE..].iter_mut().zip(&records[..header]).for_each(|(target, byte)| *target = *byte);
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
#[inline]
fn each_body(mut records: &mut [u8], mut visit: impl FnMut(u8, &mut [u8])) {
    while let Ok((first, body, rest)) = split_record(records) {
        let (length, end) = (body.len(), records.len() - rest.len());
        let (record, rest) = records.split_at_mut(end);
        visit(first, &mut record[end - length..]);
        records = rest;
    }
}

/// Buffers for [`MiniTransaction::revealed`].
#[derive(Default)]
pub struct Scratch {
    pub(crate) records: Vec<u8>,
    pub(crate) bodies: Vec<u8>,
}

pub(crate) fn check_sense(mini_transaction: &MiniTransaction<'_>) -> Result<(), Malformed> {
    for item in mini_transaction.items() {
        let Item::Run { records, .. } = item? else { continue };
        for change in Changes::new(records) {
            let end = match change? {
                Change::Write { offset, bytes } => offset + bytes.len(),
                Change::Fill { offset, length, .. } => offset + length,
                Change::Move { offset, length, source } => offset.max(source) + length,
                Change::Insert(insert) => insert.predecessor + insert.shared_data,
                _ => 0,
            };
            recover_format::ensure(end <= LARGEST_PAGE, "a record reaches beyond any page")?;
        }
    }
    Ok(())
}

impl Log {
    /// Finds the cipher under which the log around `lsn` makes sense.
    pub(crate) fn find_cipher(
        &self,
        parameters: Parameters,
        keys: &Keys,
        lsn: Lsn,
    ) -> Result<Arc<LogCipher>, Error> {
        let refuse = |problem| Error::Key { path: self.path().to_owned(), problem };
        let candidates = keys.candidate_modes().iter().map(|mode| LogCipher::new(parameters, keys, *mode));
        let mut candidates = candidates.collect::<Result<Vec<_>, _>>().map_err(refuse)?;
        let earlier = Lsn(lsn.0.saturating_sub(SAMPLE)).max(self.first_lsn());
        let (mut scratch, mut other, mut is_tested) = (Scratch::default(), Scratch::default(), false);
        let mut modes_differ = false;
        for start in [lsn, earlier] {
            let window = self.window(start, SAMPLE)?;
            let Some(offset) = (if parse_mmap(&window).next().is_some() {
                Some(0)
            } else {
                find_boundary(&window, SAMPLE as usize)
            }) else {
                continue;
            };
            for stored in parse_mmap(&window).starting_at(offset) {
                if let [first, second] = &candidates[..] {
                    modes_differ |= stored.decrypted(first, &mut scratch).records()
                        != stored.decrypted(second, &mut other).records();
                }
                candidates.retain(|cipher| check_sense(&stored.decrypted(cipher, &mut scratch)).is_ok());
                is_tested |= !parameters.is_by_record
                    || stored.items().any(|item| matches!(item, Ok(Item::Run { .. })));
            }
        }
        let is_decided = candidates.len() == 1;
        let mut cipher = candidates.into_iter().next().ok_or(refuse(KeyProblem::Wrong(KEY_ID)))?;
        if !is_decided && modes_differ {
            return Err(refuse(KeyProblem::UnknownMode));
        }
        if is_tested {
            keys.confirm(KEY_ID, is_decided.then_some(cipher.mode));
        }
        cipher.mode = keys.mode().unwrap_or(cipher.mode);
        Ok(Arc::new(cipher))
    }
}
