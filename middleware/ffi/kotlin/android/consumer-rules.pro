# JNA finds classes, fields and methods by name.
-keep class com.sun.jna.** { *; }
-keep class hotcell.** { *; }
-dontwarn java.awt.**
