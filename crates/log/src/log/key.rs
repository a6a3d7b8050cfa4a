//! Finding out whether the key and the mode of an encrypted log are right.
//!
//! The CRCs cover the ciphertext, so they pass under any key. Only whether the records make sense tells.

use std::sync::Arc;

use recover_crypto::{KeyProblem, Keys};
use recover_format::Lsn;

use super::Log;
use crate::cipher::{LogCipher, Parameters, Scratch};
use crate::error::Error;
use crate::mini_transaction::Item;

/// How much log is tried, before and after the checkpoint.
const SAMPLE: u64 = 256 << 10;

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
        let mut scratch = Scratch::default();
        let mut other_scratch = Scratch::default();
        let mut is_tested = false;
        let mut modes_differ = false;
        for start in [lsn, earlier] {
            let window = self.window(start, SAMPLE)?;
            let boundary = if window.has_boundary_at(start) {
                Some(start)
            } else {
                window.find_boundary(start..start + SAMPLE)
            };
            let Some(boundary) = boundary else { continue };
            for stored in window.mini_transactions_from(boundary) {
                if let [first, second] = &candidates[..] {
                    modes_differ |= stored.decrypted(first, &mut scratch).records()
                        != stored.decrypted(second, &mut other_scratch).records();
                }
                candidates.retain(|cipher| stored.decrypted(cipher, &mut scratch).check_sense().is_ok());
                is_tested |= !parameters.is_by_record
                    || stored.items().any(|item| matches!(item, Ok(Item::Run { .. })));
            }
        }
        let is_decided = candidates.len() == 1;
        let mut cipher = candidates.into_iter().next().ok_or(refuse(KeyProblem::Wrong(parameters.key())))?;
        if !is_decided && modes_differ {
            return Err(refuse(KeyProblem::UnknownMode));
        }
        if is_tested {
            keys.confirm(parameters.key(), if is_decided { Some(cipher.mode) } else { None });
        }
        cipher.mode = keys.mode().unwrap_or(cipher.mode);
        Ok(Arc::new(cipher))
    }
}
