"""Running for months: live inputs, durable state, brokers and Spark.

A source gives batches of rows, a flow turns them into steps, and `driving` stores each step before
a sink sends it. Only `matching` and the Spark work for it import the matcher.
"""
