// scripts/android puts this beside the sources and the native libraries.
plugins {
    id("com.android.library") version "8.10.1"
    kotlin("android") version "2.2.0"
}

android {
    namespace = "hotcell.android"
    compileSdk = 35
    defaultConfig {
        minSdk = 26 // for java.time
        consumerProguardFiles("consumer-rules.pro")
    }
    compileOptions {
        sourceCompatibility = JavaVersion.VERSION_17
        targetCompatibility = JavaVersion.VERSION_17
    }
}

kotlin { jvmToolchain(17) }

dependencies {
    implementation("net.java.dev.jna:jna:5.17.0@aar")
    api("org.jetbrains.kotlinx:kotlinx-coroutines-core:1.8.0")
}
