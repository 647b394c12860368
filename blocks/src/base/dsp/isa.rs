//! The choice of vector instructions, made at run time.

use std::sync::OnceLock;

use anyhow::{Result, anyhow};

const VARIABLE: &str = "TAPEFLOW_ISA";

/// An instruction set that this processor has. Every one gives the same results, bit for bit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Isa(Level);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Level {
    Portable,
    #[cfg(target_arch = "x86_64")]
    Avx2,
    #[cfg(target_arch = "x86_64")]
    Avx512,
    #[cfg(target_arch = "aarch64")]
    Neon,
}

impl Isa {
    /// All that this processor can run, the fastest last.
    pub fn available() -> Vec<Isa> {
        #[allow(unused_mut)]
        let mut found = vec![Isa(Level::Portable)];
        #[cfg(target_arch = "x86_64")]
        if is_x86_feature_detected!("avx2")
            && is_x86_feature_detected!("bmi1")
            && is_x86_feature_detected!("bmi2")
            && is_x86_feature_detected!("lzcnt")
            && is_x86_feature_detected!("popcnt")
        {
            found.push(Isa(Level::Avx2));
            if is_x86_feature_detected!("avx512bw") && is_x86_feature_detected!("avx512vl") {
                found.push(Isa(Level::Avx512));
            }
        }
        #[cfg(target_arch = "aarch64")]
        found.extend(std::arch::is_aarch64_feature_detected!("neon").then_some(Isa(Level::Neon)));
        found
    }

    /// The one that the environment variable `TAPEFLOW_ISA` names, or else the fastest.
    pub fn from_environment() -> Result<Isa> {
        let available = Isa::available();
        let wanted = std::env::var(VARIABLE).unwrap_or_default().to_lowercase();
        let found = available.iter().rfind(|isa| wanted.is_empty() || isa.name() == wanted);
        found.copied().ok_or_else(|| {
            let names: Vec<_> = available.iter().map(|isa| isa.name()).collect();
            anyhow!("{VARIABLE} is `{wanted}`, but this processor offers {}", names.join(", "))
        })
    }

    /// The one that the stages use.
    #[inline]
    pub(crate) fn current() -> Isa {
        static CURRENT: OnceLock<Isa> = OnceLock::new();
        *CURRENT.get_or_init(|| Isa::from_environment().unwrap_or(Isa(Level::Portable)))
    }

    /// `portable`, `avx2`, `avx512` or `neon`.
    pub fn name(self) -> &'static str {
        match self.0 {
            Level::Portable => "portable",
            #[cfg(target_arch = "x86_64")]
            Level::Avx2 => "avx2",
            #[cfg(target_arch = "x86_64")]
            Level::Avx512 => "avx512",
            #[cfg(target_arch = "aarch64")]
            Level::Neon => "neon",
        }
    }

    /// One whose vectors have at most 256 bits.
    pub(crate) fn narrowed(self) -> Isa {
        match self.0 {
            #[cfg(target_arch = "x86_64")]
            Level::Avx512 => Isa(Level::Avx2),
            _ => self,
        }
    }

    pub(crate) fn level(self) -> Level {
        self.0
    }
}

/// Compiles a plain function once for each instruction set, and gives it an [`Isa`] as first argument.
macro_rules! vectorized {
    ($(#[$meta:meta])* $vis:vis fn $name:ident($($arg:ident: $type:ty),* $(,)?) $(-> $out:ty)? $body:block) => {
        $(#[$meta])*
        $vis fn $name(isa: $crate::dsp::Isa, $($arg: $type),*) $(-> $out)? {
            #[inline(always)]
            fn plain($($arg: $type),*) $(-> $out)? $body
            #[cfg(target_arch = "x86_64")]
            #[target_feature(enable = "avx2,bmi1,bmi2,lzcnt,popcnt")]
            fn avx2($($arg: $type),*) $(-> $out)? { plain($($arg),*) }
            #[cfg(target_arch = "x86_64")]
            #[target_feature(enable = "avx512bw,avx512vl,bmi1,bmi2,lzcnt,popcnt")]
            fn avx512($($arg: $type),*) $(-> $out)? { plain($($arg),*) }
            match isa.level() {
                $crate::dsp::Level::Portable => plain($($arg),*),
                // All code for this processor may use it.
                #[cfg(target_arch = "aarch64")]
                $crate::dsp::Level::Neon => plain($($arg),*),
                // SAFETY: an `Isa` exists only for features that were detected.
                #[cfg(target_arch = "x86_64")]
                $crate::dsp::Level::Avx2 => unsafe { avx2($($arg),*) },
                // SAFETY: as above.
                #[cfg(target_arch = "x86_64")]
                $crate::dsp::Level::Avx512 => unsafe { avx512($($arg),*) },
            }
        }
    };
}
pub(crate) use vectorized;
