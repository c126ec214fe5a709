// The pages refer to their neighbours by file name, which is right in docs/. rustdoc gives each page
// a folder of its own and copies no images, so this points the links and images at what it has.
for (const link of document.querySelectorAll(".docblock a[href]")) {
    const match = link.getAttribute("href").match(/^([a-z-]+)\.md(#.*)?$/);
    if (match) {
        link.href = `../${match[1].replaceAll("-", "_")}/index.html${match[2] ?? ""}`;
    }
}
for (const image of document.querySelectorAll(".docblock img")) {
    const svg = document.getElementById(image.getAttribute("src"));
    if (svg) {
        image.src = `data:image/svg+xml,${encodeURIComponent(svg.textContent)}`;
    }
}
