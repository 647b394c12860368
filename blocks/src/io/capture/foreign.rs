//! Files that are known not to be readable. As raw samples they would give noise, or seem to play.

use super::packing::{GZIP, XZ, ZIP};

/// The bytes that are looked at.
pub(super) const LOOK: usize = 262;

const UNPACK: &str = "Unpack it first";
const CONVERT: &str = "Convert it to WAV or FLAC";
const EXPORT: &str = "Export the samples as CSV, WAV or raw numbers";

/// Where a file has which bytes, what that makes it, and what to do with it.
const KNOWN: &[(usize, &[u8], &str, &str)] = &[
    (0, GZIP, "compressed with gzip", UNPACK),
    (0, XZ, "compressed with xz", UNPACK),
    (0, b"\x28\xB5\x2F\xFD", "compressed with zstd", UNPACK),
    (0, b"\x04\x22\x4D\x18", "compressed with lz4", UNPACK),
    (4, b"1AY&SY", "compressed with bzip2", UNPACK),
    (0, b"7z\xBC\xAF\x27\x1C", "a 7-Zip archive", UNPACK),
    (0, b"Rar!\x1A\x07", "a RAR archive", UNPACK),
    (
        0,
        ZIP,
        "a zip archive",
        "A sigrok session must be a file named .sr, and a SigMF archive .sigmf.zip. Export the raw data of a Saleae session, and unpack any other",
    ),
    (257, b"ustar", "a tar archive", "A SigMF archive must be a file named .sigmf. Unpack any other"),
    (0, b"\x89HDF\r\n", "an HDF5 file", EXPORT),
    (0, b"MATLAB ", "a MATLAB file", EXPORT),
    (0, b"\x93NUMPY", "a NumPy array", "Write it with `tofile`"),
    (0, b"TDSm", "a TDMS file", EXPORT),
    (0, b"BLUEEEEI", "a MIDAS BLUE file", EXPORT),
    (0, b"BLUEIEEE", "a MIDAS BLUE file", EXPORT),
    (2, b":WFM#", "a Tektronix waveform", EXPORT),
    (11, b"WAVEDESC", "a LeCroy waveform", EXPORT),
    (0, b"$date", "a value change dump", EXPORT),
    (0, b"RIFX", "a big-endian WAV file", CONVERT),
    (8, b"AIFF", "an AIFF file", CONVERT),
    (8, b"AIFC", "an AIFF file", CONVERT),
    (0, b"caff\0\x01", "a CAF file", CONVERT),
    (0, b".snd\0", "a Sun audio file", CONVERT),
    (0, b"wvpk", "a WavPack file", CONVERT),
    (8, b"AVI LIST", "an AVI file", CONVERT),
    (4, b"ftyp", "an MP4 or QuickTime file", CONVERT),
    (0, b"\x1A\x45\xDF\xA3", "a Matroska file", CONVERT),
    (28, b"\x01vorbis", "Ogg Vorbis", CONVERT),
    (28, b"OpusHead", "Ogg Opus", CONVERT),
];

/// What a file that starts with these bytes is, and what to do with it.
pub(super) fn identify(start: &[u8]) -> Option<(&'static str, &'static str)> {
    let found =
        KNOWN.iter().find(|(at, magic, ..)| start.get(*at..).is_some_and(|rest| rest.starts_with(magic)));
    found.map(|&(_, _, kind, advice)| (kind, advice))
}

/// Whether they are lines of text. A quiet 8-bit signal may be all letters, but has no line ends among them.
pub(super) fn is_text(start: &[u8]) -> bool {
    start.iter().all(|byte| byte.is_ascii_graphic() || byte.is_ascii_whitespace())
        && start.iter().any(|byte| matches!(byte, b'\r' | b'\n'))
}
