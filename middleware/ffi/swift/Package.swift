// swift-tools-version:5.9
// scripts/ios puts this beside the XCFramework and the generated code.
import PackageDescription

let package = Package(
    name: "Hotcell",
    platforms: [.iOS(.v15)],
    products: [.library(name: "Hotcell", targets: ["Hotcell"])],
    targets: [
        .binaryTarget(name: "HotcellFFI", path: "HotcellFFI.xcframework"),
        .target(name: "Hotcell", dependencies: ["HotcellFFI"], path: "Sources"),
    ]
)
