"""Our own protector and matcher on Spark.

Tasks read files and deal their rows into buckets by subject. Each bucket runs the embedded code,
and the driver merges what they give. Spark sees only parcels of bytes, and never the key.
"""
