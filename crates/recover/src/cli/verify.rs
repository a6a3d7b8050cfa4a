//! `recover verify`.

use crate::flags::Common;
use crate::meter::Meter;
use crate::print;

/// Returns the exit code, or the message of a failure.
pub(crate) fn run(flags: &Common) -> Result<u8, String> {
    let verification = recover::verify::verify(&flags.options(), &Meter::new(flags));
    print::json(&verification.map_err(|error| error.to_string())?).map(|()| 0)
}
