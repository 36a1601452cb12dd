"""Running for months: live inputs, durable state, brokers and Spark.

A source gives batches of rows, a flow turns them into steps, and `driving` stores each step before
a sink sends it. A protector on the embedded engine never loads the matcher.
"""
