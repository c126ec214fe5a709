//! The manual: start with the [guide].
//!
//! These modules hold only text, and are not there to import.

/// Makes a module of each page, so that rustdoc shows it and tests its samples.
macro_rules! pages {
    ($($(#[$extra:meta])* $name:ident $file:literal)*) => {$(
        #[doc = include_str!(concat!("../docs/", $file))]
        $(#[$extra])*
        #[doc = concat!("\n<script>\n", include_str!("manual.js"), "</script>")]
        pub mod $name {}
    )*};
}

pages! {
    architecture "architecture.md"
    cancellation "cancellation.md"
    choosing_a_primitive "choosing-a-primitive.md"
    compatibility "compatibility.md"
    configuration "configuration.md"
    crates "crates.md"
    debugging "debugging.md"
    demos "demos.md"
    exploring "exploring.md"
    guide "guide.md"
    networking "networking.md"
    #[doc = concat!(
        "\n<script type=\"text/plain\" id=\"compare.svg\">",
        include_str!("../docs/compare.svg"),
        "</script>"
    )]
    performance "performance.md"
}

#[cfg(doctest)]
#[doc = include_str!("../README.md")]
mod readme {}

/// The samples would pass on OS threads too, so this one fails if they have fallen back to those.
///
/// ```
/// testkit::green_only();
/// ```
#[cfg(doctest)]
mod back_end_of_the_samples {}
