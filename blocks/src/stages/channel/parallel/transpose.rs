//! From frames to tracks.

/// The frames and the tracks that are turned at once.
const SIDE: usize = 8;
type Square = [[i16; SIDE]; SIDE];

#[cfg(any(test, not(target_arch = "x86_64")))]
fn transposed_plainly(rows: Square) -> Square {
    std::array::from_fn(|column| rows.map(|row| row[column]))
}

#[cfg(not(target_arch = "x86_64"))]
use transposed_plainly as transposed;

/// Three perfect shuffles.
#[cfg(target_arch = "x86_64")]
#[inline(always)]
fn transposed(rows: Square) -> Square {
    use std::arch::x86_64::{__m128i, _mm_unpackhi_epi16, _mm_unpacklo_epi16};

    let mut rows: [__m128i; SIDE] = bytemuck::cast(rows);
    for _ in 0..3 {
        let before = rows;
        for n in 0..SIDE / 2 {
            // SAFETY: every x86-64 processor has SSE2.
            unsafe {
                rows[2 * n] = _mm_unpacklo_epi16(before[n], before[n + SIDE / 2]);
                rows[2 * n + 1] = _mm_unpackhi_epi16(before[n], before[n + SIDE / 2]);
            }
        }
    }
    bytemuck::cast(rows)
}

/// Appends to each track its sample of each whole frame.
#[inline(always)]
pub(super) fn append(samples: &[i16], tracks: &mut [Vec<i16>]) {
    const BATCH: usize = 64 * SIDE;
    let count = tracks.len();
    let mut turned = [[[0; SIDE]; BATCH / SIDE]; SIDE];
    tracks.iter_mut().for_each(|track| track.reserve(samples.len() / count));
    // A square reaches into the next frame if the tracks do not fill it.
    let batches = samples.len().saturating_sub(SIDE) / (BATCH * count);
    for batch in 0..batches {
        for (group, tracks) in tracks.chunks_mut(SIDE).enumerate() {
            let frames = &samples[batch * BATCH * count + group * SIDE..];
            if let [track] = tracks {
                track.extend((0..BATCH).map(|frame| frames[frame * count]));
                continue;
            }
            for square in 0..BATCH / SIDE {
                let mut rows = [[0; SIDE]; SIDE];
                for (frame, row) in rows.iter_mut().enumerate() {
                    row.copy_from_slice(&frames[(square * SIDE + frame) * count..][..SIDE]);
                }
                for (turned, column) in turned.iter_mut().zip(transposed(rows)) {
                    turned[square] = column;
                }
            }
            for (track, turned) in tracks.iter_mut().zip(&turned) {
                track.extend_from_slice(turned.as_flattened());
            }
        }
    }
    for (lane, track) in tracks.iter_mut().enumerate() {
        track.extend(samples[batches * BATCH * count..].chunks_exact(count).map(|frame| frame[lane]));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::noise;

    #[test]
    fn any_number_of_tracks_is_parted_as_plainly() {
        let square = std::array::from_fn(|row| std::array::from_fn(|column| (10 * row + column) as i16));
        assert_eq!(transposed(square), transposed_plainly(square));
        for count in 1..=16 {
            let samples = noise(1, 1536 * count);
            let mut tracks = vec![Vec::new(); count];
            append(&samples, &mut tracks);
            for (lane, track) in tracks.iter().enumerate() {
                assert!(track.iter().eq(samples.iter().skip(lane).step_by(count)), "{count}");
            }
        }
    }
}
